import { join } from 'node:path';
import { expect, test } from 'vitest';
import { usualRival } from '../../bench/suites/anvil-targets.js';
import { scaleWorkloads, threadCounts } from '../../bench/suites/scale-workloads.js';
import { benchScale, readMeasurement, renderReport } from '../../lib/index.js';
import { builtFile } from '../../lib/paths.js';
import { openPage } from '../support/browser.js';
import { heapsmith, needPeers, run, scratch, succeed } from '../support/helpers.js';

const workload = (words) => [builtFile('workload-scale'), ...words.split(' ')];

test('the quick suite runs every row, counts apart from timing, and gives every target', async (context) => {
  needPeers(context);
  const { results, workloads, targets } = await benchScale({ quick: true });
  expect(results.filter(({ status }) => status !== 'ok')).toEqual([]);
  for (const { name, point } of workloads) {
    expect(results.filter((each) => each.workload === name).map(({ allocator }) => allocator)).toEqual(
      point.counts ? ['anvil-counting'] : ['glibc', usualRival(), 'anvil'],
    );
  }
  expect(targets.filter(({ measured }) => Number.isFinite(measured))).toHaveLength(8);
});

test('the command prints a summary that fits, and the stored result has the rest', () => {
  const file = join(scratch(), 'scale.json');
  const words = 'bench scale --quick --allocators glibc,anvil --workloads pairs-16k,mixed,spread --json';
  const { status, stdout } = heapsmith([...words.split(' '), file]);
  expect(status).toBe(0);
  expect(stdout).toMatch(/work +glibc +anvil +locks +cores\*\n +pairs-16k .*\n +mixed-32k /);
  expect(stdout).toContain('A projection, not a measurement');
  expect(stdout).not.toContain('shard locks');
  expect(stdout.split('\n').filter((line) => line.length > 80)).toEqual([]);
  expect(new Set(readMeasurement(file).workloads.map(({ point }) => point.shape))).toEqual(
    new Set(['pairs', 'mixed', 'spread']),
  );
  expect(heapsmith(['report', file]).stdout).toMatch(/2 threads.*shard locks/s);
});

test('without anvil nothing is counted, and the page draws a chart for each size', async (context) => {
  const measurement = await benchScale({ quick: true, allocators: ['glibc'], workloads: ['pairs'] });
  expect(measurement).toMatchObject({ allocators: [{ name: 'glibc' }], targets: [] });
  expect(await renderReport(measurement, 'terminal')).not.toContain('projection');
  const { page, troubles } = await openPage(context, measurement);
  expect(await page.locator('svg', { hasText: 'threads' }).count()).toBe(3);
  expect(troubles).toEqual([]);
});

test('a failed run is named with its reason', async () => {
  const measurement = await benchScale({ quick: true, allocators: ['glibc'], workloads: ['pairs-16'] });
  measurement.results[0] = {
    workload: 'pairs-16-x1',
    allocator: 'glibc',
    status: 'failed',
    reason: 'a test',
  };
  expect(await renderReport(measurement, 'terminal', { brief: true })).toMatch(
    /pairs-16 +– –\n.*glibc failed on pairs-16-x1: a test/s,
  );
});

test('an unknown workload is refused, with the names that there are', async () => {
  await expect(benchScale({ workloads: ['pair'] })).rejects.toThrow(/one of pairs, pairs-16, /);
});

test.for([
  [1, [1, 2, 8]],
  [2, [1, 2, 16]],
  [12, [1, 2, 4, 8, 12, 96]],
  [192, [1, 2, 4, 8, 16, 32, 64, 128, 192, 1024]],
])('%i processors get the thread counts %j, and rows of distinct names', ([processors, counts]) => {
  expect(threadCounts(processors)).toEqual(counts);
  const names = scaleWorkloads('full', processors).map(({ name }) => name);
  expect(new Set(names).size).toBe(names.length);
});

test('the time limit ends work that would take days', () => {
  succeed(workload('producer-consumer 1024 3 2 100000000000000 20'));
});

test.for([
  ['pairs 16 1 0 1', 0],
  ['growing 17 3 5 100', 0],
  ['mixed 16 1 0 100', 0],
  ['producer-consumer 4194304 5 0 100', 0],
  ['far-apart 64 2 0 1', 0],
  ['pairs 8 1 0 100', 1],
  ['pairs 16 5000 0 100', 1],
  ['nothing 16 1 0 100', 1],
  ['pairs 16 0 0 100', 2],
  ['pairs 16 1 x 100', 2],
  ['pairs 16 1 0', 2],
])('the workload with %s exits with %i', ([words, status]) => {
  expect(run(workload(words)).status).toBe(status);
});
