import { expect, test } from 'vitest';
import { reallocTargets } from '../../bench/suites/realloc-targets.js';
import { benchRealloc, catalogue, UsageError } from '../../lib/index.js';
import { summarize } from '../../lib/measure/statistics.js';
import { isInstalled, need, needTool } from '../support/helpers.js';

test('the quick suite measures every workload under every allocator', async (context) => {
  for (const tool of ['perl', 'sqlite3']) needTool(context, tool);
  for (const { name } of catalogue) need(context, isInstalled(name), name);
  const measurement = await benchRealloc({ quick: true, runs: 1 });
  const { results, allocators, workloads, machine, targets } = measurement;

  expect(allocators.map(({ name }) => name).join(' ')).toBe(
    'glibc jemalloc mimalloc tcmalloc mimalloc3 glibc-thp jemalloc-thp mimalloc-thp anvil mremap brug brug-template brug-auto',
  );
  expect(allocators.filter(({ version }) => !/^\d/.test(version) && !/\.so/.test(version))).toEqual([]);
  expect(results).toHaveLength(allocators.length * workloads.length);
  expect(results.filter(({ status }) => status !== 'ok')).toMatchObject([
    { workload: 'replace-small', allocator: 'mremap', status: 'skipped' },
  ]);
  expect(machine.pageFaultSeconds).toBeGreaterThan(0);
  expect(targets).toHaveLength(12);

  const result = (workload, allocator) =>
    results.find((each) => each.workload === workload && each.allocator === allocator);
  const double = result('double', 'glibc');
  expect(double.peakRssBytes.median).toBeGreaterThan(16 << 20);
  expect(double.reallocSeconds.median).toBeLessThan(double.seconds.median);
  expect(double.steps.map(({ bytes }) => Math.log2(bytes))).toEqual(
    Array.from({ length: 13 }, (_, step) => 12 + step),
  );
  expect(result('double', 'tcmalloc').movesPerThread.median).toBe(12);
  expect(result('increments', 'brug').reallocSeconds.median).toBeGreaterThan(0);
  expect(result('replace-small', 'brug').reallocSeconds).toBeNull();
});

test.for([[{ maxSize: -1 }], [{ maxSize: Number.NaN }], [{ runs: 1.5 }], [{ allocators: 'brug' }], [null]])(
  'benchRealloc rejects %j',
  async ([options]) => {
    await expect(benchRealloc(options)).rejects.toThrow(UsageError);
  },
);

test('targets take the best peer of each case, and need every case', () => {
  const seconds = { a: { glibc: 8, tcmalloc: 2, brug: 1 }, b: { glibc: 8, tcmalloc: 20, brug: 1 } };
  const results = Object.entries(seconds).flatMap(([workload, times]) =>
    Object.entries(times).map(([allocator, median]) => ({
      workload,
      allocator,
      status: 'ok',
      seconds: summarize([median]),
      peakRssBytes: summarize([(allocator === 'brug' && workload === 'b' ? 64 : 16) << 20]),
    })),
  );
  const measurement = {
    workloads: ['a', 'b'].map((name) => ({ name, group: 'large growth' })),
    allocators: ['glibc', 'tcmalloc'].map((name) => ({ name, kind: 'stock' })),
    results,
  };
  expect(reallocTargets(measurement)).toMatchObject([
    { measured: 4, met: false },
    { measured: 2, met: false },
  ]);
  expect(reallocTargets({ ...measurement, results: results.slice(0, -1) })).toEqual([]);
});
