import { expect, test } from 'vitest';
import { benchGeneral } from '../../lib/index.js';
import { builtFile } from '../../lib/paths.js';
import { needPeers, needTool, run } from '../support/helpers.js';

test('the quick suite runs to the same checksums, and gives every target', async (context) => {
  needTool(context, 'valgrind');
  needPeers(context);
  const allocators = ['glibc', 'mimalloc', 'anvil'];
  const { results, workloads, targets } = await benchGeneral({ quick: true, runs: 1, allocators });
  expect(results.filter(({ status }) => status !== 'ok')).toEqual([]);
  expect(results).toHaveLength(allocators.length * workloads.length);
  const aligned = results.find(({ workload, allocator }) => workload === 'aligned' && allocator === 'anvil');
  expect(aligned.figures.misalignedBlocks.max).toBe(0);
  expect(targets.filter(({ measured }) => Number.isFinite(measured))).toHaveLength(10);
});

test('with huge pages off the goal against mimalloc is its own time', async (context) => {
  needPeers(context);
  const { targets } = await benchGeneral({
    quick: true,
    runs: 1,
    hugePages: false,
    workloads: ['calloc'],
    allocators: ['mimalloc', 'anvil'],
  });
  expect(targets[0]).toMatchObject({ name: expect.stringMatching(/mean, huge pages off$/), goal: 1 });
});

test.for([
  ['small 1 100', 0],
  ['sparse 5 2', 0],
  ['phases 1 9', 0],
  ['producer-consumer 1 1000', 0],
  ['small 0 100', 2],
  ['small', 2],
  ['nothing 1 1', 1],
  ['workers 5000 1', 1],
])('the workload with %s exits with %i', ([words, status]) => {
  expect(run([builtFile('workload-general'), ...words.split(' ')]).status).toBe(status);
});
