import { parse } from 'csv-parse/sync';
import { expect, test } from 'vitest';
import { benchPools, renderReport } from '../../lib/index.js';
import { need, needPeers } from '../support/helpers.js';

test('the quick suite runs every contender, with its own figures in every view', async (context) => {
  needPeers(context);
  const measurement = await benchPools({ quick: true, runs: 1 });
  const { results, targets } = measurement;
  const skipped = results.find(({ status }) => status === 'skipped');
  need(context, !skipped, skipped?.reason);
  expect(results.filter(({ status }) => status === 'failed')).toEqual([]);
  const result = (workload, allocator) =>
    results.find((each) => each.workload === workload && each.allocator === allocator);

  // Each really served: glibc spends 32 bytes on these objects, and the pools 24.
  const overhead = (allocator) => result('normal', allocator).figures.overheadBytes.median;
  expect(overhead('glibc')).toBeGreaterThan(overhead('LinkedPool') + 4);
  expect(result('normal', 'boost-pool').figures.deallocationSeconds.median).toBeGreaterThan(0);
  expect(result('nodes-24-40', 'clang-with-pass').status).toBe('ok');
  expect(result('memory', 'LinkedPool').series.residentBytes).toHaveLength(41);
  expect(targets).toHaveLength(10);
  const version = (name) => measurement.allocators.find((each) => each.name === name).version;
  expect(['boost-pool', 'pmr-pool', 'clang'].map(version).join()).toMatch(/^1\.\d+,libstdc\+\+ 6[\d.]+,19\./);

  expect(await renderReport(measurement, 'terminal')).toMatch(/allocation +deallocation +both/);
  expect(await renderReport(measurement, 'html')).toContain('Through the run: resident');
  expect(
    Number(parse(await renderReport(measurement, 'csv'), { columns: true })[0].bothSeconds),
  ).toBeGreaterThan(0);
});
