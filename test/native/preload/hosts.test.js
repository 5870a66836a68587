// What a call of one of our allocators does to the program that makes it, and beside other preloaded libraries.

import { existsSync, readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { allocatorPath } from '../../../lib/allocators/environment.js';
import {
  fixture,
  native,
  need,
  needNativeTests,
  needTool,
  ourLibraries,
  run,
  scratch,
  succeed,
} from '../../support/helpers.js';
import { needScripts } from '../../support/needs.js';
import { scenarios } from '../../support/scenarios.js';
import { deepestCalls } from '../../support/stack-depth.js';

const command = scenarios({ calls: 'host-calls.c', sandbox: 'helper-sandbox.c' });
const play = (scenario, env) => succeed(command(scenario), { env }).stdout.trim();

/** As docs/preloading.md promises. */
const mostStack = 1536;

/** Those that call no allocator but glibc's, whose own needs are then ours too. */
const alone = ourLibraries.filter(({ allocator, base }) => !base && !allocator.mode);

describe.for(alone.map((library) => [library.label, library]))('%s', ([, { allocator, environment }]) => {
  const blocks = allocator.pagePerBlock ? '2000' : '100000';

  test.for([
    ['by itself', []],
    ["under a container's filter", ['sandbox', 'launch-other']],
  ])('needs little stack %s', ([, launcher], context) => {
    const scenario = command(['calls', 'stack', blocks]);
    const used = Number(
      succeed(launcher.length ? command([...launcher, ...scenario]) : scenario, { env: environment(context) })
        .stdout,
    );
    expect(used).toBeGreaterThan(100);
    expect(used).toBeLessThanOrEqual(mostStack);
  });

  test.for(['before', 'after'])(
    'calls nothing of a library that wraps libc and comes %s it',
    (order, context) => {
      needNativeTests(context);
      const both = [native('lib-wrapping.so'), environment(context).LD_PRELOAD];
      const LD_PRELOAD = (order === 'before' ? both : both.reverse()).join(':');
      play(['calls', 'beside-wrappers', blocks], { LD_PRELOAD });
    },
  );

  test.for([
    ['prctl', 'early'],
    ['seccomp', 'late'],
  ])("makes only glibc's system calls under a filter that %s installs %s", (how, context) => {
    play(['calls', 'own-filter', blocks, ...how], environment(context));
  });

  test('makes only those from the start with HEAPSMITH_PLAIN_CALLS', (context) => {
    const launch = (value) =>
      run(command(['calls', 'launch-under-filter', blocks]), {
        env: { ...environment(context), HEAPSMITH_PLAIN_CALLS: value },
      });
    expect(launch('1').status).toBe(0);
    expect(launch('off').signal).toBe('SIGSYS');
  });

  test.for(['inherited', 'prctl', 'assembly'])(
    'gives zeroes where MADV_DONTNEED does nothing: %s',
    (how, context) => {
      play(['calls', 'idle-advice', blocks, how], environment(context));
    },
  );

  test.for(['libc.so.6', 'libm.so.6'])('takes its own blocks through a handle on %s', (library, context) => {
    needScripts(context, fixture('libc-handle.py'));
    expect(
      succeed(['python3', fixture('libc-handle.py'), library], { env: environment(context) }).stdout,
    ).toBe('text\n');
  });
});

describe('anvil', () => {
  const env = () => ({ LD_PRELOAD: allocatorPath('anvil') });

  test('has no chain of calls, whether or not it can be taken, that needs more stack', (context) => {
    for (const tool of ['objdump', 'readelf']) needTool(context, tool);
    const entries = ['malloc', 'calloc', 'realloc', 'posix_memalign', 'free', 'malloc_trim'];
    const pointers = [
      ['heapsmith::Backlog::tell_listener()', 'heapsmith::Helper::summon()'],
      ['heapsmith::Backlog::hurry_listener()', 'heapsmith::Helper::hurry()'],
    ];
    for (const { bytes, chain } of deepestCalls(allocatorPath('anvil'), entries, pointers)) {
      expect(bytes).toBeGreaterThan(500);
      expect(bytes, chain.join('\n')).toBeLessThanOrEqual(mostStack);
    }
  });

  test('needs little stack while it samples, and while it writes dumps', () => {
    const settings = { ANVIL_SAMPLE: '16K', ANVIL_SOFT_LIMIT: '1M', ANVIL_DUMP_DIR: scratch() };
    expect(Number(play(['calls', 'stack', '100000'], { ...env(), ...settings }))).toBeLessThanOrEqual(
      mostStack,
    );
    expect(readdirSync(settings.ANVIL_DUMP_DIR)).not.toEqual([]);
  });

  test("samples with only glibc's system calls under the program's own filter", () => {
    const settings = { ANVIL_SAMPLE: '16K', ANVIL_SOFT_LIMIT: '1M', ANVIL_DUMP_DIR: scratch() };
    play(['calls', 'own-filter', '100000', 'prctl', 'early'], { ...env(), ...settings });
  });

  test('keeps its pointers out of the reach of a write past a block', () => {
    play(['calls', 'stray-writes'], env());
  });

  test('does not take tables that it cannot look at for untouched', () => {
    const faults = play(['sandbox', 'launch-other', ...command(['calls', 'tables-unseen'])], env());
    expect(Number(faults)).toBeLessThan(16);
  });
});

describe.for([
  ['faketime', 'faketime/libfaketime.so.1', { FAKETIME: '2001-01-01 00:00:00' }],
  ['faketime for threads', 'faketime/libfaketimeMT.so.1', { FAKETIME: '+1y x100' }],
  ['fakeroot', 'libfakeroot/libfakeroot-sysv.so', {}, ['fakeroot-sysv']],
  ['eatmydata', 'libeatmydata.so', {}],
  [
    'nss_wrapper',
    'libnss_wrapper.so',
    { NSS_WRAPPER_PASSWD: '/etc/passwd', NSS_WRAPPER_GROUP: '/etc/group' },
  ],
])('beside %s', ([, file, settings, launcher = []]) => {
  const path = `/usr/lib/x86_64-linux-gnu/${file}`;
  const orders = ['anvil', 'brug', 'customnew'].flatMap((name) =>
    ['first', 'last'].map((order) => [name, order]),
  );

  test.for(orders)('%s runs a program when it comes %s', ([name, order], context) => {
    need(context, existsSync(path), file);
    for (const tool of [...launcher, 'perl']) needTool(context, tool);
    const both = [allocatorPath(name), path];
    const LD_PRELOAD = (order === 'first' ? both : both.reverse()).join(':');
    const variables = Object.entries({ ...settings, LD_PRELOAD }).map((pair) => pair.join('='));
    expect(succeed([...launcher, 'env', ...variables, 'perl', fixture('burst-and-fork.pl')]).stdout).toBe(
      'root 7\n',
    );
  });
});
