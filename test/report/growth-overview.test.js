import { expect, test } from 'vitest';
import { readMeasurement, renderReport } from '../../lib/index.js';
import { summarize } from '../../lib/measure/statistics.js';
import { fixture, heapsmith } from '../support/helpers.js';

const KINDS = { glibc: 'stock', 'glibc-thp': 'huge-pages', anvil: 'general' };

/** Times in seconds, by workload and allocator. Each has four runs, 1% apart. */
function measurementOf(growth, other = {}) {
  const resultsOf = ([workload, times]) =>
    Object.entries(times).map(([allocator, time]) => ({
      workload,
      allocator,
      ...(time === 'failed'
        ? { status: 'failed', reason: 'it crashed' }
        : {
            status: 'ok',
            seconds: summarize([1, 1.01, 0.99, 1].map((share) => share * time)),
            peakRssBytes: summarize([allocator === 'anvil' ? 2 ** 20 : 2 ** 21]),
            speedup: {
              value: times.glibc / time,
              low: (0.9 * times.glibc) / time,
              high: (1.1 * times.glibc) / time,
            },
          }),
    }));
  const inGroup = (times, group) => Object.keys(times).map((name) => ({ name, group, description: name }));
  return {
    ...readMeasurement(fixture('measurement-v1.json')),
    allocators: Object.entries(KINDS).map(([name, kind]) => ({ name, kind, version: '1' })),
    workloads: [...inGroup(growth, 'large growth'), ...inGroup(other, 'no harm')],
    results: Object.entries({ ...growth, ...other }).flatMap(resultsOf),
  };
}

const screenOf = (...times) => renderReport(measurementOf(...times), 'terminal', { brief: true, width: 400 });

test('it gives geometric means, and a verdict with the best peer and the worst loss', async () => {
  const screen = await screenOf(
    { a: { glibc: 4, 'glibc-thp': 2, anvil: 1 }, b: { glibc: 36, 'glibc-thp': 18, anvil: 4 } },
    { small: { glibc: 1, 'glibc-thp': 1, anvil: 1.5 }, tiny: { glibc: 1, 'glibc-thp': 1, anvil: 6 } },
  );
  expect(screen).toMatch(/glibc +12 s {2}█{12} +2 MiB +1 s/);
  expect(screen).toMatch(/anvil +2 s {2}██ +1 MiB +3 s/);
  expect(screen).toContain(
    "anvil leads where blocks grow. Against glibc: 6× as fast, in 0.5× the memory. Against the best peer, glibc-thp: 3× as fast, in 0.5× the memory. Its worst loss is tiny, at 6× glibc's time.",
  );
});

test('a lead within the noise is not claimed', async () => {
  expect(await screenOf({ a: { glibc: 2, 'glibc-thp': 1.001, anvil: 1 } })).toContain(
    'glibc-thp: no clear difference',
  );
});

test('one that is about as fast as the leader is named with it', async () => {
  expect(await screenOf({ a: { glibc: 2, 'glibc-thp': 1, anvil: 1.001 } })).toContain(
    'glibc-thp leads where blocks grow, about level with anvil.',
  );
});

test('an allocator that failed a workload has no mean, and cannot lead', async () => {
  const screen = await screenOf({
    a: { glibc: 4, 'glibc-thp': 2, anvil: 1 },
    b: { glibc: 4, 'glibc-thp': 2, anvil: 'failed' },
  });
  expect(screen).toMatch(/anvil +failed/);
  expect(screen).toMatch(/glibc-thp leads.*1 of the results failed/);
});

test('bench realloc prints one screen, and the rest with --details and in the exports', () => {
  const bench = (...args) => heapsmith(['bench', 'realloc', '--quick', '--runs', '1', ...args]).stdout;
  const lines = bench().split('\n');
  expect(lines.length).toBeLessThanOrEqual(24);
  expect(lines.filter((line) => line.length > 80)).toEqual([]);
  expect(lines.filter((line) => /[█▏▎▍▌▋▊▉]/.test(line)).length).toBeGreaterThan(5);
  const few = ['--allocators', 'glibc,brug'];
  expect(bench(...few, '--details')).toMatch(/Moves per thread.*Targets.*Verdict/s);
  expect(bench(...few, '--html', '-')).toMatch(/Verdict.*Overview.*Targets.*Moves per thread/s);
});
