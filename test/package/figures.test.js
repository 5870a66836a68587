import { cpSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { published } from '../../bench/publish/publish.js';
import { suites } from '../../bench/suites/index.js';
import { readMeasurement } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import { scratch } from '../support/helpers.js';

const textOf = (root, file) => readFileSync(join(root, file), 'utf8');
const stale = (root) =>
  [...published(root)].flatMap(([file, text]) => (textOf(root, file) === text ? [] : file));

/** A copy of the manual and its results, with one file changed. */
function edited(file, change) {
  const root = scratch();
  for (const part of ['README.md', 'docs', 'bench/results'])
    cpSync(join(packageRoot, part), join(root, part), { recursive: true });
  writeFileSync(join(root, file), change(textOf(root, file)));
  return root;
}

test('every table and chart is what `npm run figures` makes of the results', () => {
  expect(stale(packageRoot)).toEqual([]);
});

test('an edited table is noticed', () => {
  expect(stale(edited('docs/benchmarks/cliffs.md', (text) => text.replace(', **missed**', '')))).toEqual([
    'docs/benchmarks/cliffs.md',
  ]);
});

test('a changed result is noticed, wherever it shows', () => {
  const slower = (text) =>
    text.replace(
      /(?<="allocator":"anvil","status":"ok","seconds":)\{[^}]+\}/,
      JSON.stringify({ median: 99, mad: 0, min: 99, max: 99, samples: [99, 99, 99, 99] }),
    );
  expect(stale(edited('bench/results/apps.json', slower)).sort()).toEqual([
    'README.md',
    'docs/benchmarks.md',
    'docs/benchmarks/apps.md',
    'docs/headline.svg',
  ]);
});

test("a suite's results from two machines are refused", () => {
  const root = edited('bench/results/pools.json', (text) => text.replace(/"cores":\d+/, '"cores":999'));
  expect(() => published(root)).toThrow(/several machines/);
});

test('no measured table or chart is written by hand', () => {
  const byHand = [
    'README.md',
    'docs/benchmarks.md',
    ...[...suites.keys()].map((suite) => `docs/benchmarks/${suite}.md`),
  ].flatMap((file) =>
    textOf(packageRoot, file)
      .replace(/<!-- figure: .*?<!-- end -->/gs, '')
      .split('\n')
      .filter((line) => /^\|.*\| [\d.]+ ?(×|[mµn]?s\b|[KMG]iB)[^|]{0,14}\|/.test(line)),
  );
  expect(byHand).toEqual([]);
  const made = [...published(packageRoot).keys()];
  const drawings = readdirSync(join(packageRoot, 'docs')).filter((name) => /\.(svg|png)$/.test(name));
  expect(drawings.filter((name) => !made.includes(`docs/${name}`))).toEqual([]);
});

test.for([...suites.keys()])(
  'the published result of %s is at full size, and names no folder of its machine',
  (suite) => {
    const file = `bench/results/${suite}.json`;
    expect(readMeasurement(join(packageRoot, file)).settings.scale).toBe('full');
    expect(textOf(packageRoot, file)).not.toMatch(/\/(home|root|tmp|work)\//);
  },
);

test.for(['headline.svg', 'memory.svg'])('%s names its allocators', (name) => {
  const drawing = readFileSync(join(packageRoot, 'docs', name), 'utf8');
  for (const allocator of ['jemalloc', 'anvil']) expect(drawing).toContain(`>${allocator}`);
});
