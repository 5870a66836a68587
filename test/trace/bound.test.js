import { readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { diff, profile, record, replay } from '../../lib/index.js';
import { KiB, MiB } from '../../lib/units.js';
import { heapsmith, needTool, run, scratch, succeed } from '../support/helpers.js';
import { traceOf } from '../support/traces.js';
import { preloading, useProgram } from './programs.js';

const program = useProgram('long-run.c');
const BOUNDED = { stacks: true, maxSize: '64K', keepSymbols: false };
const VARIABLES = { HEAPSMITH_TRACE_STACKS: 1, HEAPSMITH_TRACE_MAX_SIZE: '64K' };
const LIVE = { leak: 10_000_000, early: 500 * 300, grown: 100 * 700 };

const leaksOf = ({ sites }) =>
  Object.fromEntries(
    sites.filter((site) => site.leakedBytes > 0).map((site) => [site.function, site.leakedBytes]),
  );

test('a trace stays within its bound, and has all that is live however much that is', async () => {
  const trace = await traceOf([program, '100000'], BOUNDED);
  expect([statSync(trace).size <= 64 * KiB, readdirSync(dirname(trace))]).toEqual([true, ['trace']]);
  const result = await profile(trace);
  expect(leaksOf(result)).toEqual(LIVE);
  expect(result).toMatchObject({
    complete: true,
    totals: { unknownFrees: 0 },
    warnings: [expect.stringContaining('met its bound')],
  });
  expect(result.memory.mappings[0]).toMatchObject({
    lastBytes: MiB,
    frames: [{ function: 'arena' }, { function: 'main' }],
  });
  expect(result.sites.find((site) => site.function === 'early').growthBytes).toBe(0);
  const { results } = await replay(trace, { allocators: ['glibc'], runs: 1, smallestHeap: false });
  expect(results[0].status).toBe('ok');
  expect((await diff(trace, trace, { weight: 'leaked', failAbove: 0 })).check.passed).toBe(true);
  for (const tree of [false, true])
    await expect(diff(trace, trace, { tree, failAbove: 0 })).rejects.toThrow('add --weight leaked');
});

test('so it does by the variable alone, and when the process is killed', async () => {
  const trace = join(scratch(), 'trace');
  expect(run([...preloading(trace, VARIABLES), program, '100000', 'kill']).signal).toBe('SIGKILL');
  expect(statSync(trace).size).toBeLessThanOrEqual(64 * KiB);
  expect(leaksOf(await profile(trace))).toEqual(LIVE);
});

test('a shortage of descriptors only puts that off', async () => {
  const trace = await traceOf([program, '100000', 'crowded'], BOUNDED);
  expect([statSync(trace).size <= 64 * KiB, leaksOf(await profile(trace))]).toEqual([true, LIVE]);
});

test('a sampled trace keeps its estimates', async () => {
  const result = await profile(await traceOf([program, '100000'], { ...BOUNDED, sample: '2K' }));
  expect(result.droppedSeconds).toBeGreaterThan(0);
  // That is seven standard errors.
  expect(Math.abs(leaksOf(result).leak / LIVE.leak - 1)).toBeLessThan(0.1);
});

test('a trace that never meets its bound is whole', async () => {
  const { warnings, totals } = await profile(await traceOf([program, '100'], { ...BOUNDED, maxSize: '1M' }));
  expect([warnings, totals.allocations]).toEqual([[], 2200]);
});

test('where the kinds of live blocks do not fit, the bound gives way with a warning', async () => {
  const trace = join(scratch(), 'trace');
  const { stderr } = succeed([...preloading(trace, VARIABLES), program, '20000', 'sizes']);
  expect(stderr).toMatch(/^heapsmith: process \d+ goes past the bound.*Raise the bound.*\n$/);
  expect(leaksOf(await profile(trace)).leak).toBe((20000 * 19999) / 2);
});

test('a trace that cannot start over ends there, and says so', async () => {
  const folder = scratch();
  succeed(['mkdir', join(folder, '.trace.next')]);
  const { stderr } = succeed([...preloading(join(folder, 'trace'), VARIABLES), program, '20000']);
  expect(stderr).toContain('is no longer recorded');
  expect(await profile(join(folder, 'trace'))).toMatchObject({ lostEvents: true });
});

test('it never replaces a file that has taken its name', async (context) => {
  needTool(context, 'perl');
  const cwd = scratch();
  writeFileSync(join(cwd, 'other'), 'precious');
  const script =
    'rename "trace", "moved"; rename "other", "trace"; for (1 .. 200000) { my $text = "x" x ($_ % 99); undef $text }';
  const { stderr } = succeed([...preloading('trace', VARIABLES), 'perl', '-e', script], { cwd });
  expect([readFileSync(join(cwd, 'trace'), 'utf8'), stderr]).toEqual([
    'precious',
    expect.stringContaining('no longer recorded'),
  ]);
});

test('a bound that is too small, or with accesses, is refused', async () => {
  const output = join(scratch(), 'trace');
  expect(heapsmith(['record', '-o', output, '--max-size', '1K', 'true']).stderr).toMatch(
    /--max-size: expected .*from 64K/,
  );
  expect(
    heapsmith(['record', '-o', output, 'true'], { env: { HEAPSMITH_TRACE_MAX_SIZE: 'big' } }).stderr,
  ).toContain('HEAPSMITH_TRACE_MAX_SIZE');
  await expect(record(['true'], { output, maxSize: '1M', accesses: true })).rejects.toThrow(
    'need the whole run',
  );
});
