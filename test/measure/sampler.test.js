import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { processTree, residentBytesOf } from '../../lib/measure/process-tree.js';
import { Timeline } from '../../lib/measure/timeline.js';
import { fixture, needTool } from '../support/helpers.js';

const MiB = 1 << 20;

test('pages that a parent and its child share count once, until the child writes to them', async (context) => {
  needTool(context, 'perl');
  const parent = spawn('perl', [fixture('fork-and-write.pl'), String(64 * MiB)]);
  onTestFinished(() => parent.stdin.end());
  const afterStep = async () => {
    parent.stdin.write('\n');
    await once(parent.stdout, 'data');
    return residentBytesOf(processTree(parent.pid)) / MiB;
  };
  const [alone, forked, written] = [await afterStep(), await afterStep(), await afterStep()];
  expect(alone).toBeGreaterThan(64);
  expect(Math.abs(forked - alone)).toBeLessThan(8);
  expect(Math.abs(written - forked - 64)).toBeLessThan(8);
  const [first, child, ...others] = processTree(parent.pid);
  expect([first, others, processTree(parent.pid, 1)]).toEqual([parent.pid, [], [child]]);
});

test('a process that has ended has no children and no memory', async () => {
  const child = spawn('true');
  await once(child, 'exit');
  expect(processTree(child.pid, 1)).toEqual([]);
  expect([[], [child.pid], [child.pid, child.pid]].map(residentBytesOf)).toEqual([0, 0, 0]);
});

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
