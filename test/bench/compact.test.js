import { expect, test } from 'vitest';
import { benchCompact, renderReport } from '../../lib/index.js';

test('the quick suite runs every heap, and plots the largest allocation and the pauses', async () => {
  const measurement = await benchCompact({ quick: true, runs: 1 });
  expect(measurement.results.filter(({ status }) => status !== 'ok')).toEqual([]);
  const largest = (allocator) =>
    measurement.results.find(
      (each) => each.workload === 'documents-512k-locked-0' && each.allocator === allocator,
    ).figures.largestBytes.median;
  expect(largest('jeff')).toBeGreaterThan(Math.max(largest('jeff-no-compaction'), largest('LeaHeap')));
  expect(measurement.targets.find(({ name }) => name.includes('10% locked')).measured).toBeGreaterThan(1);
  expect(measurement.targets).toHaveLength(8);
  expect(measurement.targets.filter(({ unit, met }) => ['%', ' B'].includes(unit) && !met)).toEqual([]);
  expect(await renderReport(measurement, 'html')).toMatch(/run: largest allocation.*run: longest pause/s);
});
