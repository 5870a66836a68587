import { expect, test } from 'vitest';
import { serviceGoals } from '../../bench/suites/inspect-targets.js';
import { benchInspect } from '../../lib/index.js';
import { judge } from '../../lib/measure/targets.js';
import { needPeers, needTool, scratch } from '../support/helpers.js';

test('a real program gives the same output under both samplers, and their cost is judged', async (context) => {
  needPeers(context);
  needTool(context, 'perl');
  const { results, targets } = await benchInspect({ quick: true, runs: 1, workloads: ['perl-words'] });
  expect(results.map(({ allocator, status }) => `${allocator} ${status}`).sort()).toEqual(
    ['anvil', 'anvil-sampling', 'jemalloc', 'jemalloc-sampling'].map((name) => `${name} ok`),
  );
  expect(targets.map(({ goal }) => goal)).toEqual([1.01, 1.03, 1]);
});

test('each target on a service gets a figure', async () => {
  const targets = judge({ results: [] }, await serviceGoals('quick', scratch()));
  expect(targets.map(({ goal }) => goal)).toEqual([20, 1, 5, 4]);
  expect(targets[2].met).toBe(true);
});
