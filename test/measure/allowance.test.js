import { expect, test } from 'vitest';
import { Allowance, allEnded } from '../../lib/measure/allowance.js';

/** What was running as each task began. */
async function company(allowance, sizes) {
  const running = new Set();
  const task = async (index) => {
    running.add(index);
    const seen = [...running];
    await new Promise(setImmediate);
    running.delete(index);
    return seen;
  };
  return allEnded(sizes.map((bytes, index) => allowance.run(bytes, () => task(index))));
}

test('tasks start in order, within the number and the bytes, and one that is too large runs alone', async () => {
  expect(await company(new Allowance(2, 100), [1, 1, 1])).toEqual([[0], [0, 1], [1, 2]]);
  expect(await company(new Allowance(9, 100), [60, 60, 1])).toEqual([[0], [1], [1, 2]]);
  expect(await company(new Allowance(9, 100), [1, 500, 1])).toEqual([[0], [1], [2]]);
});

test('a failure frees its room, and is reported once the others have ended', async () => {
  const allowance = new Allowance(1, 100);
  let ended = false;
  const tasks = [
    allowance.run(1, () => Promise.reject(new Error('first'))),
    allowance.run(1, async () => {
      await new Promise(setImmediate);
      ended = true;
    }),
  ];
  await expect(allEnded(tasks)).rejects.toThrow('first');
  expect(ended).toBe(true);
});
