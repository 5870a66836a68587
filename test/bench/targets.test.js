import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { appsTargets } from '../../bench/suites/apps.js';
import { layersTargets } from '../../bench/suites/layers.js';
import { GENERAL, ORDERS, poolsTargets } from '../../bench/suites/pools-targets.js';
import { reallocTargets } from '../../bench/suites/realloc-targets.js';
import { speedTargets } from '../../bench/suites/trace.js';
import { benchRealloc, readMeasurement, renderReport } from '../../lib/index.js';
import { summarize } from '../../lib/measure/statistics.js';
import { judge } from '../../lib/measure/targets.js';
import { fixture, scratch } from '../support/helpers.js';
import { measurementFrom, named } from '../support/measurements.js';

/** Each cell is a status, or one number that stands for all of its figures. */
const measurementOf = (cells, group) =>
  measurementFrom(cells, {
    group,
    listed: { brug: ['growth', '0.1.0'] },
    figuresOf: (median) => ({
      seconds: summarize([median]),
      peakRssBytes: summarize([median]),
      figures: { bothSeconds: summarize([median]) },
    }),
  });

test('in apps a failed program misses each target that covers it, and a skipped one does not', () => {
  const targetsWith = (brug) =>
    appsTargets(measurementOf({ a: { own: 2, brug: 1 }, b: { own: 2, brug } }, 'buffers grow'));
  expect(targetsWith('skipped').map(({ met }) => met)).toEqual([true, true, true]);
  expect(targetsWith('failed')).toMatchObject(
    Array(3).fill({ met: false, failed: [{ workload: 'b', allocator: 'brug' }] }),
  );
});

test('a peer that failed does not hand the target to a slower one', () => {
  const measurement = measurementOf({ a: { glibc: 100, tcmalloc: 'failed', brug: 1 } }, 'large growth');
  expect(named(reallocTargets(measurement), /stock peer/)).toMatchObject({ met: false });
});

test('a failure is a miss in every view and at any size, whether or not a target covers it', async () => {
  const brug = { name: 'brug', allocator: 'brug', variables: { BRUG_SWITCH_POINT: 'lots' } };
  const measurement = await benchRealloc({
    quick: true,
    runs: 1,
    workloads: ['start-up', 'threads-1'],
    allocators: ['glibc', brug],
  });
  expect(measurement.targets).toMatchObject([
    { name: 'brug: time added to start-up', met: false },
    { met: false, failed: [{ workload: 'threads-1', allocator: 'brug' }] },
  ]);
  const file = join(scratch(), 'result.json');
  writeFileSync(file, await renderReport(measurement, 'json'));
  expect(readMeasurement(file)).toEqual(measurement);
  for (const format of ['terminal', 'markdown', 'html'])
    expect(await renderReport(measurement, format)).toMatch(/1 failed.*missed.*start-up under brug/s);
});

test('a stored target from before failures were counted shows as it did', async () => {
  const stored = JSON.parse(readFileSync(fixture('measurement-v1.json'), 'utf8'));
  expect(await renderReport(stored, 'terminal')).not.toContain('Failed:');
});

test("the pools' fastest peer may have huge pages, and customnew's memory is judged on both rows", () => {
  const peers = Object.fromEntries([...GENERAL, 'boost-pool', 'pmr-pool'].map((name) => [name, 10]));
  const targets = poolsTargets(
    measurementOf({
      ...Object.fromEntries(
        Object.keys(ORDERS).map((order) => [order, { ...peers, 'mimalloc-thp': 1, LinkedPool: 2 }]),
      ),
      'nodes-32-48': { glibc: 4, customnew: 3 },
      'nodes-24-40': { glibc: 4, customnew: 4 },
    }),
  );
  expect(named(targets, /fastest peer/)).toMatchObject({ measured: 2, met: false });
  expect(targets.filter(({ name }) => /memory saved/.test(name))).toMatchObject([
    { measured: 25 },
    { measured: 0 },
  ]);
});

test('Lea is judged as it ships, beside the heap with no lock', () => {
  const single = ['small-objects', 'many-objects', 'stack-like', 'phased'];
  const targets = layersTargets(
    measurementOf({
      ...Object.fromEntries(single.map((name) => [name, { glibc: 1, LeaHeap: 1, lea: 2 }])),
      'one-thread': { glibc: 1, lea: 3 },
      'two-threads': { glibc: 1, lea: 5 },
    }),
  );
  expect(targets.filter(({ name }) => /^lea.*time/i.test(name)).map(({ measured }) => measured)).toEqual([
    1, 2, 3, 5,
  ]);
});

test("recording is judged against heaptrack's recording alone", () => {
  const measurement = measurementOf({
    'record-a': { glibc: 1, record: 2, heaptrack: 11, 'heaptrack-raw': 3 },
  });
  const targets = judge(measurement, speedTargets(measurement, [{ name: 'a' }], [], []));
  expect(targets).toMatchObject([{ measured: 0.5, met: false }]);
});
