import { expect, test } from 'vitest';
import { batchesOf } from '../../lib/measure/batches.js';

test('only the runs of one round of one workload are made together, and only as many as fit', () => {
  const round = (workload) => ['a', 'b', 'c'].map((allocator) => ({ trial: { workload, allocator } }));
  const [first, second] = [1, 2].map(() => round({ together: true, memoryBytes: 10 }));
  const sizes = (runs, room) => batchesOf(runs, room).map(({ length }) => length);
  expect(sizes([...first, ...first, ...second, ...round({ memoryBytes: 10 })], 1000)).toEqual([
    3, 3, 3, 1, 1, 1,
  ]);
  expect(sizes(first, 29)).toEqual([2, 1]);
});
