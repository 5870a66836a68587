import { expect, test } from 'vitest';
import { Timeline } from '../../lib/measure/timeline.js';

const samples = [
  [1, 900],
  [2, 10],
  [5, 40],
  [6, 20],
  [9, 800],
].map(([seconds, bytes]) => ({ seconds, bytes }));
const timeline = new Timeline(samples, { begin: 3, end: 7 });

test('each sample stands until the next', () => {
  expect([0, 2, 4.9, 5, 8.9].map((seconds) => timeline.at(seconds))).toEqual([900, 10, 10, 40, 20]);
  expect([timeline.mean(3, 7), timeline.peak(3, 7), timeline.peak(3, 4)]).toEqual([20, 40, 10]);
  expect(timeline.overTime()).toEqual({ stepSeconds: 4 / 3, bytes: [10, 10, 40, 20] });
});

test('a mark that was not printed gives no figure', () => {
  const absent = timeline.mark('rest');
  const figures = [
    timeline.at(absent),
    timeline.mean(3, absent),
    timeline.peak(3, absent),
    timeline.peak(absent, 7),
  ];
  expect(figures).toEqual([NaN, NaN, NaN, NaN]);
});

test('a long run is stored in a bounded number of points', () => {
  const many = Array.from({ length: 5001 }, (_, seconds) => ({ seconds, bytes: seconds }));
  const { bytes } = new Timeline(many, { begin: 0, end: 5000 }).overTime();
  expect([bytes.length, bytes[0], bytes.at(-1)]).toEqual([300, 0, 5000]);
});
