import { expect, test } from 'vitest';
import { compare } from '../../lib/index.js';
import { shell } from '../support/comparisons.js';
import { fixture, needPeers, needTool } from '../support/helpers.js';
import { needScripts } from '../support/needs.js';

const MiB = 2 ** 20;
const once = { allocators: ['glibc', 'brug'], runs: 1, warmup: 0 };
const mebibytes = ({ results: [result] }) =>
  Object.fromEntries(
    ['peakRss', 'peakTree', 'mean', 'resting'].map((name) => [name, result[`${name}Bytes`].median / MiB]),
  );

test.for([
  ['share it after a fork', 'idle', 1],
  ['share it by a mapping', 'mapped', 1],
  ['run in it until they exec', 'spawn', 1],
  ['fill as much again', 'own', 3],
  ['map as much again', 'mapped-each', 3],
  ['rewrite it', 'rewrite', 3],
])('where children %s, a block counts as it should', async ([, kind, copies], context) => {
  needScripts(context, fixture('share.py'));
  const { peakTree } = mebibytes(await compare(['python3', fixture('share.py'), kind], once));
  expect(peakTree).toBeGreaterThan(48 * copies);
  expect(peakTree).toBeLessThan(48 * copies + 24);
});

test('a process whose main thread has left is still sampled', async (context) => {
  needScripts(context, fixture('main-leaves.py'));
  const { results } = await compare(['python3', fixture('main-leaves.py')], once);
  expect(Math.max(...results[0].rssOverTime.bytes) / MiB).toBeGreaterThan(48);
});

test('the peak, the mean and the end of a burst differ, and the curve shows it', async (context) => {
  needTool(context, 'perl');
  const script =
    '$text = "x"; $text x= 64 << 20; select undef, undef, undef, 0.3; undef $text; select undef, undef, undef, 0.5';
  const measurement = await compare(['perl', '-e', script], { ...once, rest: 30 });
  const { peakTree, mean, resting } = mebibytes(measurement);
  expect([peakTree > 64, mean > resting + 8, mean < peakTree - 8, resting < 16]).toEqual([
    true,
    true,
    true,
    true,
  ]);
  const { bytes } = measurement.results[0].rssOverTime;
  expect([Math.max(...bytes) > 64 * MiB, bytes.at(-1)]).toEqual([true, resting * MiB]);
  expect(measurement.warnings.join()).toContain('leaves nothing running to rest');
});

test('what a command leaves running gets the rest, which is not timed', async (context) => {
  needTool(context, 'perl');
  const daemon = `perl -e 'select undef, undef, undef, 0.2; $text = "x"; $text x= 32 << 20; sleep 500' &`;
  const { results, warnings } = await compare(shell(daemon), { ...once, rest: 1.5 });
  const [{ restingBytes, meanBytes, seconds, rssOverTime }] = results;
  expect([restingBytes.median > 32 * MiB, meanBytes.median < 16 * MiB]).toEqual([true, true]);
  expect(rssOverTime.stepSeconds * (rssOverTime.bytes.length - 1) - seconds.median).toBeGreaterThan(1.49);
  expect(warnings.join()).not.toContain('rest');
});

test('the lean forms join the usual field for a goal of memory', async (context) => {
  needPeers(context);
  const field = async (goal) =>
    (await compare(['true'], { goal, runs: 1, warmup: 0 })).results.map(({ allocator }) => allocator);
  const [usual, forMemory] = [await field('time'), await field('mean-memory')];
  expect(forMemory.filter((name) => !usual.includes(name))).toEqual(['glibc-lean', 'jemalloc-lean']);
});
