import { expect, test } from 'vitest';
import { agreementOf } from '../../bench/suites/replay.js';
import { benchReplay, renderReport } from '../../lib/index.js';
import { needTool } from '../support/helpers.js';

test('the quick suite replays three real programs, one with inferred locks, beside compare', async (context) => {
  for (const tool of ['valgrind', 'sqlite3', 'jq', 'perl']) needTool(context, tool);
  const measurement = await benchReplay({ quick: true, allocators: ['glibc', 'anvil', 'lea', 'jeff'] });
  const { results, workloads, agreements } = measurement;
  expect(results.map(({ status }) => status)).toEqual(Array(12).fill('ok'));
  expect(workloads.map(({ description }) => description.includes(' 0 locks'))).toEqual([false, true, true]);
  expect(agreements.map(({ allocators }) => allocators)).toEqual([3, 3, 3]);
  expect(results[3].figures.spacePenaltyShare.median).toBeLessThanOrEqual(1);
  expect(await renderReport(measurement, 'html')).toMatch(/Agreement with compare.*jeff, jq-orders/s);
});

test('agreement is of the orders, over the allocators that finished both', () => {
  const measured = (rows) => ({
    results: Object.entries(rows).map(([allocator, [seconds, bytes]]) => ({
      allocator,
      status: seconds ? 'ok' : 'failed',
      seconds: { median: seconds },
      peakRssBytes: { median: bytes },
    })),
  });
  const speed = ['b', 'a', 'c'].map((allocator, penalty) => ({ allocator, penalty }));
  const replayed = { ...measured({ a: [1, 1], b: [2, 2], c: [30, 3], d: [4, 4] }), rankings: { speed } };
  const [agreement] = agreementOf('p', replayed, measured({ c: [7, 1], b: [6, 2], a: [5, 3], d: [] }));
  expect(agreement).toEqual({
    program: 'p',
    allocators: 3,
    time: expect.closeTo(1),
    call: expect.closeTo(0.5),
    memory: expect.closeTo(-1),
  });
});
