import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { postgresPrograms } from '../../bench/suites/memory-pools.js';
import { shapeWorkloads } from '../../bench/suites/memory-shapes.js';
import { allocatorPath, benchMemory, readMeasurement, renderReport } from '../../lib/index.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { need, needPeers, needTool, run, scratch, succeed, watchTemporary } from '../support/helpers.js';
import { needScripts } from '../support/needs.js';

const POOLS = ['postgres', 'prefork'];
const SERVICES = ['sharp', 'python', 'redis'].flatMap((name) => [name, `${name}-rest`]);
const OTHERS = [...shapeWorkloads('quick').map(({ name }) => name), ...SERVICES];

test('idle pools give the same answers under each allocator, and are judged by their PSS', async (context) => {
  need(context, postgresPrograms(), 'postgresql');
  needScripts(
    context,
    ...['idle_pool.py', 'prefork.py'].map((name) => join(packageRoot, 'bench/workloads/memory', name)),
  );
  const leftRunning = watchTemporary();
  const { results, targets } = await benchMemory({
    quick: true,
    allocators: ['glibc', 'anvil'],
    workloads: POOLS,
  });
  expect(results.map(({ status, reason }) => reason ?? status)).toEqual(['ok', 'ok', 'ok', 'ok']);
  expect(leftRunning()).toBe('');
  const judged = targets.filter(({ measured }) => Number.isFinite(measured));
  expect(judged).toHaveLength(2);
  for (const { measured } of judged) expect(measured).toBeGreaterThan(0.5);
  for (const { measured } of judged) expect(measured).toBeLessThan(1.5);
});

test('the quick suite runs to the same checksums, and gives every target and chart', async (context) => {
  needTool(context, 'redis-server');
  needScripts(context, join(packageRoot, 'bench/workloads/memory/worker.py'));
  needPeers(context);
  const leftRunning = watchTemporary();
  const measurement = await benchMemory({
    quick: true,
    allocators: ['jemalloc-lean', 'anvil', 'own'],
    workloads: OTHERS,
  });
  const { results, workloads, targets } = measurement;
  expect(results.filter(({ status }) => status !== 'ok')).toEqual([]);
  expect(leftRunning()).toBe('');
  expect([workloads.length, results.length]).toEqual([14, 2 * 14 + 2]);
  expect(targets.filter(({ measured }) => Number.isFinite(measured))).toHaveLength(21);
  const quiet = results.find(
    ({ workload, allocator }) => workload === 'quiet' && allocator === 'jemalloc-lean',
  );
  expect(quiet.figures.otherThreads.median).toBeGreaterThan(0);

  const file = join(scratch(), 'memory.json');
  writeFileSync(file, await renderReport(measurement, 'json'));
  expect(readMeasurement(file)).toEqual(measurement);
  // Each has a second form for a phone.
  const page = await renderReport(measurement, 'html');
  const charts = page.match(/<svg width="(?!340).*?<\/svg>/gs);
  const keys = [...page.matchAll(/RSS over time.*?<div class="keys">(.*?)<\/div>/gs)];
  expect(keys.filter(([, names]) => /jemalloc-lean.*anvil/s.test(names))).toHaveLength(14);
  // Only the three services are timed.
  expect(charts.filter((chart) => chart.includes('Whole time'))).toHaveLength(3);
  expect((await renderReport(measurement, 'markdown')).match(/\| +time \|/g)).toHaveLength(3);
});

test('a labelled library takes part, and glibc has no thread and no wake-up', async () => {
  const allocators = ['glibc-lean', `mine=${allocatorPath('lea')}`];
  const { results } = await benchMemory({ quick: true, allocators, workloads: ['quiet'] });
  expect(
    results.map(({ allocator, figures }) => [allocator, figures.wakeUps.max, figures.otherThreads.max]),
  ).toEqual([
    ['glibc-lean', 0, 0],
    ['mine', 0, 0],
  ]);
});

test('a thread that keeps waking is counted', () => {
  const library = join(scratch(), 'restless.so');
  succeed(['cc', '-shared', '-fPIC', '-o', library, join(packageRoot, 'test/bench/sources/restless.c')]);
  const { stdout } = succeed([builtFile('workload-memory'), 'quiet', '1', '500'], {
    env: { LD_PRELOAD: library },
  });
  expect(stdout).toMatch(/^figure wakeUps [1-9]\d*\nfigure otherThreads 1$/m);
});

test('a missing program is named and skipped', async () => {
  vi.stubEnv('PATH', scratch());
  onTestFinished(() => vi.unstubAllEnvs());
  const { results } = await benchMemory({ quick: true, allocators: ['own'], workloads: ['redis'] });
  expect(results).toMatchObject([
    { status: 'skipped', reason: expect.stringMatching(/^redis-server is not/) },
  ]);
});

test.for([
  ['own 1 1', 0],
  ['threads 1 1', 0],
  ['steady 1 1', 0],
  ['latency 1 1', 0],
  ['own 0 1', 2],
  ['own 1', 2],
  ['nothing 1 1', 1],
])('the workload with %s exits with %i', ([words, status]) => {
  expect(run([builtFile('workload-memory'), ...words.split(' ')]).status).toBe(status);
});
