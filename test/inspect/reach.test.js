// Which processes can be looked into, from where, and what is said of the others.

import {
  chmodSync,
  closeSync,
  copyFileSync,
  mkdirSync,
  openSync,
  readFileSync,
  rmSync,
  writeSync,
} from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import {
  allocatorPath,
  anvilSet,
  anvilSnapshot,
  anvilStats,
  profile,
  readAnvilStats,
} from '../../lib/index.js';
import { denied } from '../../lib/inspect/refusals.js';
import { builtFile, includeDirectory, packageRoot } from '../../lib/paths.js';
import { MiB } from '../../lib/units.js';
import {
  cli,
  heapsmith,
  inNode,
  need,
  needTool,
  needToRun,
  run,
  scratch,
  succeed,
} from '../support/helpers.js';
import { asNobody, withOwnMounts } from '../support/needs.js';
import { expectNear, SERVICE, service } from '../support/services.js';

const anvil = allocatorPath('anvil');

/** Writes words over a process's record, as a stray pointer or another release might. */
function recordOf(pid) {
  const maps = readFileSync(`/proc/${pid}/maps`, 'utf8');
  const base = BigInt(`0x${/^(\w+)-.*libanvil\.so$/m.exec(maps)[1]}`);
  const offset = BigInt(`0x${/^(\w+) . heapsmith_anvil_record$/m.exec(succeed(['nm', anvil]).stdout)[1]}`);
  const memory = openSync(`/proc/${pid}/mem`, 'r+');
  onTestFinished(() => closeSync(memory));
  return (word, value) =>
    writeSync(memory, new BigUint64Array([value]), 0, 8, Number(base + offset) + 8 * word);
}

describe('a message names the cause and the remedy for a process that', () => {
  const COMMANDS = [
    ['stats'],
    ['trim'],
    ['set', 'sample=1M'],
    ['snapshot', '-o', 'heap.trace'],
    ['serve', '--listen', '0'],
  ];
  const expectRefused = (pid, message, commands = COMMANDS, start = []) => {
    for (const [name, ...rest] of commands)
      expect(
        run([...start, process.execPath, cli, name, String(pid), ...rest], { cwd: scratch() }),
      ).toMatchObject({
        status: 1,
        stdout: '',
        stderr: expect.stringMatching(message),
      });
  };

  test('has ended', () => expectRefused(run(['true']).pid, /there is no process \d+.*pgrep.*container/));

  test('is not under Anvil', async () => {
    const { pid } = await service({ LD_PRELOAD: '' });
    expectRefused(pid, /does not run under Anvil.*LD_PRELOAD/);
    const { pid: good } = await service();
    expect(heapsmith(['stats', `${pid}`, `${good}`])).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(`^Process ${good}`),
      stderr: expect.stringContaining(`process ${pid} does not run under Anvil`),
    });
  });

  test('has an Anvil with no record, or with one of another version', async (context) => {
    needTool(context, 'nm');
    const earlier = join(scratch(), 'libanvil.so');
    copyFileSync(allocatorPath('lea'), earlier);
    expectRefused((await service({ LD_PRELOAD: earlier })).pid, /an earlier version of Anvil.*Restart it/, [
      ['stats'],
    ]);
    const { pid } = await service();
    recordOf(pid)(1, 2n);
    expectRefused(pid, /another version of Anvil, whose record has version 2. Use the Heapsmith/);
  });

  test('checks its blocks', async () => {
    const { pid } = await service({ ANVIL_CHECK: '1' });
    expectRefused(pid, /ANVIL_CHECK=1.*Restart it without/, [['trim']]);
    expect(heapsmith(['stats', `${pid}`]).stdout).toMatch(/Next: With ANVIL_CHECK=1/);
  });

  test("is another user's, as seen by root in a container", async (context) => {
    const folder = scratch();
    chmodSync(folder, 0o755);
    copyFileSync(SERVICE, join(folder, 'service'));
    const { pid } = await service({ LD_PRELOAD: '' }, [...asNobody(context), join(folder, 'service')]);
    const confined = ['setpriv', '--bounding-set=-sys_ptrace'];
    expectRefused(
      pid,
      /belongs to user 65534.*--cap-add SYS_PTRACE.*anvil\.h/,
      [['stats'], ['trim']],
      confined,
    );
  });

  test.for([
    [{ yama: 1 }, /ptrace_scope is 1.*ancestors.*sudo/],
    [{ yama: 2 }, /ptrace_scope is 2.*only with CAP_SYS_PTRACE\. Run this with sudo/],
    [{ yama: 3, mayTrace: true }, /ptrace_scope is 3.*ANVIL_DUMP_DIR/],
    [{ isSealed: true }, /changed its user.*sudo/],
    [{ mayTrace: true }, /AppArmor.*on the host/],
  ])('the kernel guards by %o', ([rights, message]) => {
    const usual = { own: 1000, theirs: 1000, mayTrace: false, isSealed: false, yama: 0 };
    expect(denied(7, { ...usual, ...rights }).message).toMatch(message);
  });
});

test('a record that is written over gives figures or a message, and never a crash', async (context) => {
  needTool(context, 'nm');
  const { tell, pid } = await service({ ANVIL_SAMPLE: '64K', ANVIL_BACKGROUND: 'off' });
  await tell('hold', 0, 4 * MiB, 500);
  const [write, file] = [recordOf(pid), join(scratch(), 'heap.trace')];
  const [FIRST_FACT, FACTS] = [56, 76];
  const messages = [];
  for (let turn = 0; turn < FACTS; turn++) {
    write(FIRST_FACT + ((turn * 31) % FACTS), [2n ** 64n - 1n, 0n, 4096n, 2n ** 40n][turn % 4]);
    await anvilStats(pid).catch(({ message }) => messages.push(message));
    if (turn % 5 === 0) await anvilSnapshot(pid, file).catch(({ message }) => messages.push(message));
  }
  process.kill(pid, 'SIGKILL');
  expect(messages.length).toBeGreaterThan(0);
  for (const message of messages) expect(message).toMatch(/make no sense.*Try again|takes no samples/);
});

test('across PID and mount namespaces, with files that only the process can see', async (context) => {
  const folder = join(scratch(), 'inside');
  mkdirSync(folder);
  vi.stubEnv('XDG_CACHE_HOME', scratch());
  onTestFinished(() => vi.unstubAllEnvs());
  const container = [...withOwnMounts(context), '--pid', '--fork', '--kill-child', '--mount-proc'];
  needToRun(context, 'the right to make a PID namespace', [...container, 'true']);
  const script =
    'mount -t tmpfs none "$0" && cp "$1" "$0/app" && cp "$2" "$0/lib.so" && LD_PRELOAD=$0/lib.so exec "$0/app"';
  const {
    tell,
    pid: launcher,
    end,
  } = await service({ LD_PRELOAD: '' }, [...container, 'sh', '-c', script, folder, SERVICE, anvil]);
  const { processes, unread } = await anvilStats(launcher, { tree: true });
  expect([processes.map(({ name }) => name), unread.map(({ pid }) => pid)]).toEqual([['app'], [launcher]]);
  await anvilSet(processes[0].pid, { sample: '16K' }, { wait: 0 });
  await tell('hold', 1, 32 * MiB, 1000);
  const { file } = await anvilSnapshot(processes[0].pid, join(scratch(), 'heap.trace'));
  await end();
  expect((await profile(file)).sites[0].function).toBe('zeroed_site');
});

test('with a library that has since been deleted, and under Brug', async () => {
  const copy = join(scratch(), 'libanvil.so');
  copyFileSync(anvil, copy);
  const { tell, stats } = await service({ LD_PRELOAD: `${allocatorPath('brug')}:${copy}` });
  rmSync(copy);
  await tell('hold', 0, 8 * MiB, 512);
  expectNear((await stats()).liveBytes, 8 * MiB, 0.02);
});

describe('from inside', () => {
  test.for([
    ['linked with the library', [anvil, `-Wl,-rpath,${builtFile('')}`], []],
    ['that nobody may trace', [anvil, `-Wl,-rpath,${builtFile('')}`], ['sealed']],
    ['that is static', ['-static', '-Wl,--eh-frame-hdr', builtFile('libanvil.a')], []],
  ])('a program in C %s', async ([, flags, args], context) => {
    if (flags.includes('-static'))
      need(context, succeed(['cc', '-print-file-name=libc.a']).stdout.startsWith('/'), 'a static libc');
    const cwd = scratch();
    const source = join(packageRoot, 'test/systems/sources/looks-inside.c');
    succeed(['cc', '-g', '-pthread', `-I${includeDirectory}`, source, ...flags], { cwd });
    expect(succeed(['./a.out', ...args], { cwd }).stderr).toBe('');
    expectNear(readAnvilStats(join(cwd, 'own.json')).processes[0].resident.liveBytes, 19 * MiB, 0.2);
    expect((await profile(join(cwd, 'own.trace'))).sites[0]).toMatchObject({
      function: 'make_rows',
      location: expect.stringMatching(/^looks-inside\.c:\d+/),
    });
  });

  test('Node under Anvil', () => {
    const work = async (heapsmith, file) => {
      const before = heapsmith.openHeap('anvil').stats();
      const { processes } = await heapsmith.anvilSet(process.pid, { sample: '64K' });
      const buffers = Array.from({ length: 32 }, () => Buffer.alloc(2 ** 20, 1));
      const [stats] = (await heapsmith.anvilStats()).processes;
      const snapshot = await heapsmith.anvilSnapshot(process.pid, file);
      const heap = heapsmith.openHeap('anvil');
      heap.alloc(2 ** 24).free();
      await heapsmith.anvilTrim();
      return {
        before,
        set: processes[0].requests,
        stats,
        snapshot,
        after: heap.stats(),
        held: buffers.length,
      };
    };
    const { before, set, stats, snapshot, after } = inNode(work, [join(scratch(), 'own.trace')], {
      LD_PRELOAD: anvil,
    });
    expect(before.processLiveBytes).toBeGreaterThan(MiB / 4);
    expect(set).toEqual([{ key: 'sample', value: '64K', state: 'done' }]);
    expect(stats.liveBytes).toBeGreaterThan(32 * MiB);
    expect(snapshot.samples).toBeGreaterThanOrEqual(32);
    expect(after.returnedBytes - before.returnedBytes).toBeGreaterThanOrEqual(16 * MiB);
  });

  test('Node under another allocator', () =>
    expect(anvilStats()).rejects.toThrow(/does not run under Anvil/));
});
