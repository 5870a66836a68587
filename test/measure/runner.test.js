import { afterEach, expect, test, vi } from 'vitest';
import { allocatorPath, HeapsmithError } from '../../lib/index.js';
import { launch } from '../../lib/measure/launch.js';
import { measure } from '../../lib/measure/runner.js';
import { builtFile } from '../../lib/paths.js';
import { fixture, native, needNativeTests, scratch } from '../support/helpers.js';

afterEach(() => vi.unstubAllEnvs());

const glibc = { variables: {}, library: undefined };
const grow = [builtFile('workload-grow'), 'timed', '1', '1', '1', '4096', '1048576', 'percent', '100'];
const suiteOf = (command, more) => ({
  name: 'test',
  workloads: [{ name: 'one', group: 'test', description: '', command, memoryBytes: 0, ...more }],
  allocators: ['glibc', 'brug', 'mremap'],
  runs: 2,
  settings: {},
});

test("a run's peak RSS is its own: not Node's, and not what was touched before it", async () => {
  const run = await launch([builtFile('workload-start')], glibc, { touchBytes: 64 << 20 });
  expect(run.peakRssBytes).toBeGreaterThan(100_000);
  expect(run.peakRssBytes).toBeLessThan(8 << 20);
});

test('the event loop turns while a run lasts', async () => {
  const order = [];
  setTimeout(() => order.push('timer'), 1);
  await launch(['sleep', '0.3'], glibc, {}).then(() => order.push('run'));
  expect(order).toEqual(['timer', 'run']);
});

test("the caller's allocator settings do not reach a peer", async () => {
  vi.stubEnv('MALLOC_CONF', 'thp:always');
  vi.stubEnv('LD_PRELOAD', allocatorPath('brug'));
  expect((await launch(['env'], glibc, {})).output).not.toMatch(/MALLOC_CONF|LD_PRELOAD/);
});

test('huge pages can be turned off for a run', async () => {
  const { output } = await launch(['grep', 'THP_enabled', '/proc/self/status'], glibc, { hugePages: false });
  expect(output).toMatch(/:\s0\n/);
});

test('a run that another allocator served, or that hangs, is a failure', async () => {
  await expect(
    launch(grow, { variables: {}, library: allocatorPath('brug') }, { harness: true }),
  ).rejects.toThrow(/did not serve/);
  await expect(launch(['sleep', '60'], glibc, { timeLimitSeconds: 1 })).rejects.toThrow(/time limit/);
});

test('a contender that crashes or loses data has failed, and the rest go on', async (context) => {
  needNativeTests(context);
  const allocators = [native('lib-crashing.so'), native('lib-forgetful.so'), 'glibc', 'brug'];
  const { results, baseline } = await measure(suiteOf(grow, { harness: true }), { allocators });
  expect(baseline).toBe('glibc');
  expect(results).toMatchObject([
    { status: 'failed', reason: 'killed by SIGSEGV' },
    { status: 'failed', reason: expect.stringContaining('output differs') },
    { status: 'ok', speedup: null },
    { status: 'ok', seconds: { samples: { length: 2 } } },
  ]);
});

test('a missing program is named and skipped', async () => {
  const { results } = await measure(suiteOf(['no-such-program']));
  expect(results[0]).toMatchObject({
    status: 'skipped',
    reason: expect.stringContaining('no-such-program is not installed'),
  });
});

test('each round holds every allocator once, in a shuffled order', async () => {
  const order = [];
  await measure(suiteOf([builtFile('workload-start')]), {
    runs: 20,
    onProgress: ({ allocator }) => order.push(allocator),
  });
  const rounds = Array.from({ length: 20 }, (_, round) => order.slice(3 * round, 3 * round + 3));
  expect(new Set(rounds.map((round) => round.toSorted().join()))).toEqual(new Set(['brug,glibc,mremap']));
  expect(new Set(rounds.map(String)).size).toBeGreaterThan(1);
});

test('a signal stops a measurement', async () => {
  const controller = new AbortController();
  const options = { signal: controller.signal, onProgress: () => controller.abort() };
  await expect(measure(suiteOf(grow), options)).rejects.toThrow(/aborted/);
});

test('runs that are made together meet, and one that fails is a failed row', async () => {
  const directory = scratch();
  const suite = suiteOf(['sh', fixture('meet.sh'), directory, '3'], { together: true });
  const { results, workloads } = await measure(suite, { runs: 1 });
  expect(workloads[0].untimed).toBe(true);
  expect(results).toMatchObject([
    { status: 'ok', speedup: null },
    { status: 'ok', speedup: null },
    { allocator: 'mremap', status: 'failed', reason: 'exited with status 3' },
  ]);
});

test('a sampled run fails without its marks, as does one that cannot be set up', async () => {
  const reasonOf = async (more) =>
    (await measure(suiteOf(['sleep', '0.3'], more), { runs: 1, allocators: ['glibc'] })).results[0].reason;
  expect(await reasonOf({ sampled: { intervalSeconds: 0.01 } })).toBe('ended without printing its marks');
  expect(await reasonOf({ sampled: { intervalSeconds: 1000 } })).toMatch(
    /before its memory could be sampled/,
  );
  expect(await reasonOf({ setUp: () => Promise.reject(new HeapsmithError('no room')) })).toMatch(
    /set up: no room/,
  );
});
