import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { builtFile } from '../../../lib/paths.js';
import { need, needToRun, run, scratch, succeed } from '../../support/helpers.js';
import { scenarios } from '../../support/scenarios.js';

const MiB = 2 ** 20;
/** As in helper-probes.h. */
const [burstMiB, leftMiB] = [32, 8];
/** Memory soon goes back. */
const brief = { ANVIL_WARM_MS: '20' };
/** Nothing ages, and a helper stays for as long as the program. */
const lasting = { ANVIL_WARM_MS: '3600000' };

const command = scenarios(
  Object.fromEntries(
    ['idle', 'sandbox', 'lifetime', 'limits', 'rights'].map((name) => [name, `helper-${name}.c`]),
  ),
);
const under = (settings) => ({ env: { LD_PRELOAD: builtFile('libanvil.so'), ...settings }, timeout: 60_000 });

/** A scenario checks its own conditions, and fails with the first that does not hold. Gives what it prints. */
function play(scenario, settings) {
  const { stdout, stderr } = succeed(command(scenario), under(settings));
  expect(stderr).toBe('');
  return stdout.trim();
}

describe.for([
  ['by its own thread', 'own'],
  ['by another thread while the owner sleeps', 'other'],
  ['between survivors', 'survivors'],
  ['into the caches of sleeping threads', 'caches'],
])('memory freed %s', ([, shape]) => {
  test('goes back while the program is idle, and then nothing runs', () => {
    play(['idle', 'idle', shape], brief);
  });

  test('stays until malloc_trim, which needs no helper', () => {
    play(['idle', 'trim', shape], { ...lasting, ANVIL_BACKGROUND: 'off' });
  });
});

describe('the helper', () => {
  test.for([
    ['comes again for the next burst', 'twice', brief],
    [
      'does not wait out the period of a program that sleeps',
      'gives-back',
      { ANVIL_WARM_MS: '40000' },
      'lifetime',
    ],
    ['never comes to a small program', 'small', lasting],
    ['blocks every signal, and leaves the mask of its starter alone', 'signals', lasting],
    ['spoils no block among threads that allocate, trim and fork', 'busy', { ANVIL_WARM_MS: '5' }],
  ])('%s', ([, scenario, settings, program = 'idle']) => {
    play([program, scenario], settings);
  });
});

describe('settings', () => {
  test.for([
    ['auto', '2'],
    ['on', '2'],
    ['off', '1'],
  ])('with ANVIL_BACKGROUND=%s warm memory stays, in a process of %s threads', ([value, threads]) => {
    expect(play(['idle', 'stays-warm'], { ...lasting, ANVIL_BACKGROUND: value })).toBe(threads);
  });

  test('with ANVIL_BACKGROUND=off and the usual period, memory goes back in the call that frees it', () => {
    play(['sandbox', 'left-at-once'], { ANVIL_BACKGROUND: 'off' });
  });

  test('with ANVIL_BACKGROUND=off memory ages inside calls', () => {
    play(['idle', 'ages-in-calls'], { ...brief, ANVIL_BACKGROUND: 'off' });
  });

  test.for([
    [{ ANVIL_WARM_MS: '0' }, 0, leftMiB],
    [{ ...lasting, ANVIL_SOFT_LIMIT: '4M' }, 0, leftMiB],
    [{ ...lasting, ANVIL_SOFT_LIMIT: '16M' }, leftMiB, 20],
    [{ ...lasting, ANVIL_SOFT_LIMIT: '1G' }, burstMiB, 2 * burstMiB],
  ])('%o leaves from %i to %i MiB after the last free', ([settings, least, most]) => {
    const left = Number(play(['idle', 'left-at-once'], settings));
    expect(left).toBeGreaterThanOrEqual(least);
    expect(left).toBeLessThanOrEqual(most);
  });

  test.for([
    ['ANVIL_BACKGROUND', 'sometimes'],
    ['ANVIL_SOFT_LIMIT', '4K'],
    ['ANVIL_SOFT_LIMIT', 'plenty'],
  ])('%s=%s gets one warning, and changes nothing', ([name, value]) => {
    const { stdout, stderr } = succeed(command(['idle', 'stays-warm']), under({ ...lasting, [name]: value }));
    expect(stderr).toMatch(new RegExp(`^anvil: (ignoring )?${name}: .+\n$`));
    expect(stdout).toBe('2\n');
  });
});

describe('a program that confines itself', () => {
  test.for([
    ['unshare', 'libc'],
    ['unshare', 'syscall'],
    ['setns', 'libc'],
    ['setns', 'syscall'],
  ])('gets from %s through %s what it gets under glibc', (scenario) => {
    const expected = succeed(command(['sandbox', ...scenario]), { env: { LD_PRELOAD: undefined } }).stdout;
    expect(play(['sandbox', ...scenario], lasting)).toBe(expected.trim());
  });

  test.for(['prctl', 'seccomp', 'assembly'])('gets no helper once %s has forbidden clone', (how) => {
    play(['sandbox', 'filter-first', how], brief);
  });

  test.for(['prctl', 'seccomp'])('loses its helper when %s forbids clone', (how) => {
    play(['sandbox', 'filter-later', how], lasting);
  });

  test.for([
    [
      'gets no helper under its own filter, even if told to',
      ['filter-first', 'prctl'],
      { ...brief, ANVIL_BACKGROUND: 'on' },
    ],
    ['keeps a helper after a filter that fails', ['filter-fails'], lasting],
    ['can change ids, fork and exit under a filter that forbids a pause', ['filter-then-drop'], lasting],
    ['opens no file under the filter of a child from clone', ['filter-in-copy'], lasting],
    ['does without at RLIMIT_NPROC, and gets a helper once that is lifted', ['no-more-threads'], brief],
    ['does not start a thread for every change of ids', ['change-ids-often'], lasting],
    ['comes to rest between changes of ids', ['change-ids-now-and-then'], { ANVIL_WARM_MS: '100' }],
  ])('%s', ([, scenario, settings]) => {
    play(['sandbox', ...scenario], settings);
  });
});

const needRoot = (context) => need(context, process.getuid() === 0, 'root');

describe('no thread keeps a right that the program drops', () => {
  test('through libc', () => {
    play(['rights', 'through-libc'], lasting);
  });

  test.for([
    ['a handle on libc', 'libc.so.6', 'plain'],
    ['a handle on another library', 'libm.so.6', 'plain'],
    ['a plugin with RTLD_DEEPBIND', 'libm.so.6', 'deep'],
  ])('through %s', ([, ...how]) => {
    play(['rights', 'through-handle', ...how], lasting);
  });

  test("in a child that has its parent's number", (context) => {
    needRoot(context);
    needToRun(context, 'the right to make a PID namespace', [
      'unshare',
      '--pid',
      '--fork',
      '--mount-proc',
      'true',
    ]);
    play(['rights', 'in-namespaces'], lasting);
  });

  test('through a handle, behind another of our libraries', () => {
    const LD_PRELOAD = `${builtFile('libbrug.so')}:${builtFile('libanvil.so')}`;
    play(['rights', 'through-handle', 'libc.so.6', 'plain'], { ...lasting, LD_PRELOAD });
  });

  test.for(['user', 'group', 'groups', 'capabilities', 'promise'])(
    'by a raw system call: %s',
    (right, context) => {
      if (right !== 'promise') needRoot(context);
      for (const starter of ['from-main', 'from-ended-thread'])
        play(['rights', 'unseen', right, starter], lasting);
    },
  );

  test.for(['user', 'group', 'capabilities'])(
    'by a raw system call on an old kernel: %s',
    (right, context) => {
      needRoot(context);
      play(['rights', 'on-old-kernel', 'unseen', right, 'from-main'], lasting);
    },
  );
});

describe('the helper is absent, and memory goes back inside calls', () => {
  test.for(['setrlimit', 'pthread_create', 'fork', 'wait'])(
    'where the program needs its task: %s',
    (how, context) => {
      needRoot(context);
      play(['rights', 'last-task', how], lasting);
    },
  );

  test.for([
    ['fifo', 'first'],
    ['fifo', 'later'],
    ['idle', 'first'],
  ])('for a thread with the policy %s, set %s', ([policy, when], context) => {
    needToRun(context, `the right to the policy ${policy}`, [
      'chrt',
      `--${policy}`,
      policy === 'fifo' ? '1' : '0',
      'true',
    ]);
    play(['rights', 'policy', policy, when], lasting);
  });

  test('where any other thread is a real-time one', (context) => {
    needToRun(context, 'the right to the policy fifo', ['chrt', '--fifo', '1', 'true']);
    play(['rights', 'beside-real-time'], lasting);
  });

  test('or as good as absent, when it cannot run', () => {
    play(['rights', 'starve'], lasting);
  });
});

describe('an inherited filter', () => {
  const launch = (launcher, scenario, settings) => play(['sandbox', 'launch', launcher, scenario], settings);

  test('that kills on clone is not put to the test', () => {
    launch('killing', 'ages-in-calls', brief);
  });

  test('that may have been made for the program leaves no memory waiting', () => {
    launch('service', 'left-at-once', lasting);
  });

  test('that refuses clone does no harm', () => {
    launch('refusing', 'ages-in-calls', { ...brief, ANVIL_BACKGROUND: 'on' });
  });

  test('allows a helper if it comes from a privileged runtime, such as Docker', () => {
    expect(launch('runtime', 'count-threads', lasting)).toMatch(/^(privileged\n2|unprivileged\n1)$/);
  });

  test.for([
    ['the parent has forked under it', 'shell', 'gives-back', brief],
    ['the program has started a thread', 'service', 'gives-back-with-threads', brief],
    ['ANVIL_BACKGROUND is on', 'service', 'gives-back', { ...brief, ANVIL_BACKGROUND: 'on' }],
  ])('allows a helper if %s', ([, ...how]) => {
    launch(...how);
  });
});

describe('a program with a helper', () => {
  test.for([
    ['forks, and both processes give back', ['fork'], brief],
    ['counts one thread at each fork', ['count-at-fork'], lasting],
    ['counts one at a fork that libc makes', ['count-at-inner-fork'], lasting],
    ['calls _Fork', ['bare-fork', '_Fork'], lasting],
    ['forks through syscall', ['bare-fork', 'syscall'], lasting],
    ['calls posix_spawn', ['posix_spawn'], lasting],
    ['calls vfork', ['vfork'], lasting],
    ['calls exec', ['exec'], lasting],
    ['exits while that works', ['exit'], { ANVIL_WARM_MS: '5' }],
    ['ends with its only thread', ['SYS_exit'], lasting],
    ['keeps it after another thread has ended by a system call', ['SYS_exit-of-other'], brief],
    ['shares no descriptor with it, and sees the end of a pipe that it closes', ['close-pipe'], lasting],
    ['closes all its descriptors', ['close-all'], brief],
  ])('%s', ([, scenario, settings]) => {
    play(['lifetime', ...scenario], settings);
  });

  test('keeps the status with which its only thread ends by a raw system call', () => {
    expect(run(command(['lifetime', 'raw-exit']), under(lasting)).status).toBe(7);
  });

  test('keeps the status of a last thread that is not the first', () => {
    const scenario = command(['lifetime', 'last-exits']);
    expect(run(scenario, under(lasting)).status).toBe(
      run(scenario, { env: { LD_PRELOAD: undefined } }).status,
    );
  });

  test.for(['last', 'first'])('ends when main is the %s to call pthread_exit', (order) => {
    expect(play(['lifetime', 'pthread_exit', order], lasting)).toBe('goodbye');
  });
});

test('syscall and prctl pass every argument on, and write nothing in the frame of their caller', () => {
  play(['lifetime', 'wrappers']);
});

test('libanvil.so starts no thread if it comes from dlopen, and can be closed', () => {
  play(['lifetime', 'dlclose', builtFile('libanvil.so')], { ...lasting, LD_PRELOAD: undefined });
});

const modeFile = '/sys/kernel/mm/transparent_hugepage/enabled';
const systemMode = existsSync(modeFile) ? readFileSync(modeFile, 'utf8').match(/\[(\w+)\]/)[1] : 'never';
const denseAdvice = (mode) => (mode === 'never' ? 'small' : 'huge');

/**
 * The start of a command that shows a scenario the first of each pair of paths in place of the second. Where
 * namespaces are refused it shows the real ones, and `mocked` is false.
 */
function mount(pairs) {
  const start = ['limits', 'with-mocks', ...pairs, '--'];
  const { status, stderr } = run(command([...start, 'left-at-once']));
  expect(stderr).toMatch(/^$|^with_mocks: not so: (unshare|mount)/);
  return status === 0 ? { mocked: true, start } : { mocked: false, start: ['limits'] };
}

/** The same for `texts`, in place of the files that they are named for. */
function mock(texts) {
  const folder = scratch();
  return mount(
    Object.entries(texts).flatMap(([file, text], index) => {
      writeFileSync(join(folder, `${index}`), text);
      return [join(folder, `${index}`), file];
    }),
  );
}

describe.for([
  [2, '0::/pod/app', 'cgroup2 cgroup2 rw', 'memory.max', 'memory.current'],
  [1, '4:memory:/pod/app', 'cgroup cgroup rw,memory', 'memory.limit_in_bytes', 'memory.usage_in_bytes'],
])('in a cgroup of version %i whose parent has a limit', ([, membership, mount, limitFile, usageFile]) => {
  const limit = 1024 * MiB;

  function groupWithRoom(room) {
    const root = scratch();
    const usage = join(root, 'pod', usageFile);
    mkdirSync(join(root, 'pod/app'), { recursive: true });
    writeFileSync(join(root, 'pod', limitFile), `${limit}\n`);
    writeFileSync(usage, `${limit - room}\n`);
    const texts = {
      '/proc/self/cgroup': `${membership}\n`,
      '/proc/self/mountinfo': `30 20 0:30 / ${root.replaceAll(' ', '\\040')} rw - ${mount}\n`,
    };
    return { usage, ...mock(texts) };
  }

  test('little is kept near the limit', () => {
    const { mocked, start } = groupWithRoom(MiB);
    const left = Number(play([...start, 'left-at-once'], lasting));
    if (mocked) expect(left).toBeLessThanOrEqual(leftMiB + 2);
    else expect(left).toBeGreaterThanOrEqual(burstMiB);
  });

  test('what is kept goes when the group fills while the program sleeps', () => {
    const { mocked, start, usage } = groupWithRoom(512 * MiB);
    writeFileSync(`${usage}.next`, `${limit}\n`);
    if (mocked) play([...start, 'neighbour-grows', `${usage}.next`, usage], lasting);
    else play([...start, 'gives-back'], brief);
  });

  test('there are huge pages only far from the limit', () => {
    const dense = ({ start }) => JSON.parse(play([...start, 'advice'], lasting)).dense;
    const near = groupWithRoom(16 * MiB);
    expect(dense(near)).toBe(near.mocked ? 'small' : denseAdvice(systemMode));
    expect(dense(groupWithRoom(512 * MiB))).toBe(denseAdvice(systemMode));
  });
});

test.for([
  [4, '1'],
  [4000, '2'],
])('in a cgroup that allows %i tasks there are %s threads', ([limit, threads]) => {
  const root = scratch();
  writeFileSync(join(root, 'pids.max'), `${limit}\n`);
  writeFileSync(join(root, 'pids.current'), '1\n');
  const { mocked, start } = mock({
    '/proc/self/cgroup': '0::/\n',
    '/proc/self/mountinfo': `30 20 0:30 / ${root.replaceAll(' ', '\\040')} rw - cgroup2 cgroup2 rw\n`,
  });
  expect(play([...start, 'count-threads'], lasting)).toBe(mocked ? threads : '2');
});

describe('huge pages', () => {
  const modes = ['always', 'madvise', 'never'];

  test.for(modes)('in the mode %s go to a dense heap if to any, and never to a sparse table', (wanted) => {
    const { mocked, start } = mock({ [modeFile]: `${modes.join(' ').replace(wanted, '[$&]')}\n` });
    const mode = mocked ? wanted : systemMode;
    const { dense, sparse, resident } = JSON.parse(play([...start, 'advice'], lasting));
    expect({ dense, sparse }).toEqual({
      dense: denseAdvice(mode),
      sparse: mode === 'always' ? 'small' : 'none',
    });
    // A system that really uses them unasked does so whatever the mock says.
    if (systemMode !== 'always' || mode === 'always') expect(resident).toBeLessThan(32);
  });

  test.for([
    ['never', 'always', 'small'],
    ['madvise', 'never', 'huge'],
    ['inherit', 'never', 'small'],
  ])('follow the setting %s for their own size, where the general one is %s', ([own, general, dense]) => {
    const folder = scratch();
    mkdirSync(join(folder, 'hugepages-2048kB'));
    writeFileSync(join(folder, 'hugepages-2048kB/enabled'), `[${own}]\n`);
    writeFileSync(join(folder, 'enabled'), `[${general}]\n`);
    const { mocked, start } = mount([folder, dirname(modeFile)]);
    expect(JSON.parse(play([...start, 'advice'], lasting)).dense).toBe(
      mocked ? dense : denseAdvice(systemMode),
    );
  });

  test.for([
    ['after PR_SET_THP_DISABLE', 'advice-when-disabled', {}],
    ['with ANVIL_HUGE_PAGES=off', 'advice', { ANVIL_HUGE_PAGES: 'off' }],
  ])('are not asked for %s', ([, scenario, settings]) => {
    expect(JSON.parse(play(['limits', scenario], settings)).dense).toBe('small');
  });
});
