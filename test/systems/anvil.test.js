// Anvil on each other system: preloaded, linked, and as the crate has it.

import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { readAnvilStats } from '../../lib/inspect/stats-result.js';
import { askEngine } from '../../lib/trace/engine.js';
import { scratch, succeed } from '../support/helpers.js';
import { named, systems } from '../support/systems.js';

describe.for(named(systems))('on %s', ([, system]) => {
  const printed = (context, command, variables) => {
    const { stdout, stderr } = succeed(system.command(context, command, variables));
    expect(stderr).toBe('');
    return stdout;
  };
  const preloaded = (context, command, settings) =>
    printed(context, command, { LD_PRELOAD: system.library(), ...settings });

  test('the stress test, and those of the assembly and the index, pass', { timeout: 900_000 }, (context) => {
    // The emulator has no seccomp, with which two cases refuse memory.
    const left = system.emulated
      ? ['--test-case-exclude=*cannot grow*', '--subcase-exclude=when it cannot']
      : [];
    const { stdout } = succeed(system.command(context, ['unit', ...left]), { timeout: 900_000 });
    expect(stdout).toMatch(
      new RegExp(`test cases: +[1-9]\\d* \\| +\\d+ passed \\| 0 failed \\| ${left.length / 2} skipped`),
    );
  });

  test('memory goes back between survivors, and spoils none', (context) => {
    expect(preloaded(context, ['in-use', 'thin-out'])).toBe(`pages of ${system.pageSize}\n`);
  });

  test('blocks of every size class keep being served', (context) => {
    preloaded(context, ['in-use', 'replace']);
  });

  test.for([
    ['starts', 'helper-starts', '3600000'],
    ['gives memory back', 'helper-releases', '20'],
  ])('the helper thread %s', ([, scenario, ANVIL_WARM_MS], context) => {
    preloaded(context, ['in-use', scenario], { ANVIL_WARM_MS });
  });

  test('a plugin brings threads, and shares the heap', (context) => {
    for (const deep of [[], ['deep']])
      expect(preloaded(context, ['plugin-host', system.program('libplugin.so'), ...deep])).toBe('done\n');
  });

  test("the settings hold for a thread that another library's constructor starts", (context) => {
    preloaded(context, ['early-host'], { ANVIL_CHECK: '1' });
  });

  // zig has no static glibc.
  test.for(system.target === 'aarch64-linux-gnu' ? ['linked'] : ['linked', 'linked-static'])(
    '%s has the archive as its malloc, and reads its settings',
    (program, context) => {
      const { stdout, stderr } = succeed(system.command(context, [program], { ANVIL_STATS: '1' }));
      expect(stdout).toBe('owns 1 0\n');
      expect(stderr).toMatch(/^anvil: .* peak_bytes=\d{7}/);
    },
  );

  test('a program gets its own statistics, and a snapshot with whole stacks', async (context) => {
    const cwd = scratch();
    succeed(system.command(context, ['looks-inside']), { cwd });
    expect(readAnvilStats(join(cwd, 'own.json')).processes[0].settings.sample).toBe(16384);
    const { events, tree } = await askEngine(['survey', join(cwd, 'own.trace')], { subject: 'snapshot' });
    expect(events).toBeGreaterThan(500);
    // From Anvil's own frame through make_rows and main, to libc's.
    expect(tree.frames.filter(([module]) => module > 0).length).toBeGreaterThanOrEqual(4);
  });

  test("the crate's archive serves every boundary", (context) => {
    expect(printed(context, ['as-the-crate'])).toBe('done\n');
  });

  if (system.emulated) {
    // A real kernel would refuse such a call, and the emulator does not.
    test('every call on memory is for whole pages', (context) => {
      const [qemu, ...rest] = system.command(context, ['in-use', 'thin-out'], {
        LD_PRELOAD: system.library(),
      });
      const calls = [
        ...succeed([qemu, '-strace', ...rest]).stderr.matchAll(
          /\b(munmap|mremap|madvise|mprotect|mincore)\((\w+),/g,
        ),
      ];
      expect(calls.length).toBeGreaterThan(50);
      expect(
        calls.filter(([, , start]) => Number(start) % system.pageSize !== 0).map(([call]) => call),
      ).toEqual([]);
    });
  } else {
    test.for([
      ['gives memory back while the program is idle', ['idle', 'other'], '20'],
      ['spoils no block among threads that allocate, trim and fork', ['busy'], '5'],
    ])('the helper thread %s', ([, scenario, ANVIL_WARM_MS], context) => {
      preloaded(context, ['helper-idle', ...scenario], { ANVIL_WARM_MS });
    });
  }
});
