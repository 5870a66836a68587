import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { catalogue, readMeasurement, record, renderReport, replay } from '../../lib/index.js';
import { includeDirectory, packageRoot } from '../../lib/paths.js';
import { rank } from '../../lib/trace/ranking.js';
import { replayVerdict } from '../../lib/trace/replay-verdict.js';
import { openPage } from '../support/browser.js';
import { heapsmith, needPeers, scratch, succeed } from '../support/helpers.js';

/** 4,000 blocks of 1,000 bytes; every other one is freed; then one of 1.5 MB, which is grown. */
function fragmenting() {
  const small = Array.from({ length: 4000 }, (_, index) => (index + 1) * 1024);
  const lines = [
    ...small.map((at) => `malloc ${at} 1000`),
    ...small.filter((_, index) => index % 2).map((at) => `free ${at}`),
    'malloc 16 1500000',
    'resize 16 1600000 16',
  ];
  const file = join(scratch(), 'trace');
  writeFileSync(file, `${lines.join('\n')}\n`);
  return file;
}

const resultOf = ({ results }, name) => results.find(({ allocator }) => allocator === name);

test('every allocator of the catalogue replays, and writes to what it gets', async (context) => {
  needPeers(context);
  const measurement = await replay(fragmenting(), { runs: 1, smallestHeap: false });
  expect(measurement.results.map(({ allocator, status }) => [allocator, status])).toEqual(
    [...catalogue.map(({ name }) => name), 'lea-in-buffer'].map((name) => [name, 'ok']),
  );
  for (const { peakRssBytes, figures } of measurement.results) {
    expect(peakRssBytes.median).toBeGreaterThan(3_500_000);
    expect(figures.percentile99Seconds.median).toBeGreaterThanOrEqual(figures.medianCallSeconds.median);
  }
  // Its own tables, and the process itself, are no part of the figures.
  expect(resultOf(measurement, 'lea').peakRssBytes.median).toBeLessThan(7_000_000);
  // The huge-page settings hold megabytes from the first call, and so vie with it for the last place.
  const plain = measurement.rankings.space.filter(({ allocator }) => !allocator.endsWith('-thp'));
  expect(plain.at(-1).allocator).toBe('mremap');
});

test('in a tight heap only compaction finishes, and the others skew no score', async () => {
  const allocators = ['jeff', 'jeff-no-compaction', 'lea-in-buffer'];
  const measurement = await replay(fragmenting(), { allocators, runs: 1, heapSize: '4200K' });
  const { figures, series } = resultOf(measurement, 'jeff');
  expect(figures.outOfMemoryCalls.median).toBe(1);
  expect(figures.smallestHeapBytes.median / 4_065_000).toBeCloseTo(1, 1);
  expect(series.largestAllocationBytes[0]).toBeGreaterThan(4_000_000);
  expect(resultOf(measurement, 'jeff-no-compaction').reason).toContain('out of memory at call 6001 of 6002');
  expect(measurement.rankings.speed).toEqual([
    { allocator: 'jeff', penalty: 0, weightedPenalty: 0, best: 1, worst: 0 },
  ]);
  expect(
    (await renderReport(measurement, 'terminal')).match(/lea-in-buffer +did not finish/g).length,
  ).toBeGreaterThan(2);
});

test('locked blocks stand in the way of compaction', async () => {
  const { results } = await replay(fragmenting(), {
    allocators: ['jeff'],
    runs: 1,
    heapSize: '4200K',
    lockThreshold: 10,
  });
  expect(results[0].status).toBe('failed');
});

test('rounds keep what is not freed between them', async () => {
  const file = fragmenting();
  const peak = async (freePercent) =>
    (await replay(file, { allocators: ['lea'], runs: 1, rounds: 3, freePercent })).results[0].peakRssBytes
      .median;
  expect((await peak(0)) / (await peak(100))).toBeGreaterThan(1.7);
});

test('the scores, worked out by hand', () => {
  expect(rank(new Map(Object.entries({ a: [1, 4], b: [2, 2], c: [3, 2] })), 1)).toEqual([
    { allocator: 'b', penalty: 0.25, weightedPenalty: 0.5, best: 0.5, worst: 0 },
    { allocator: 'a', penalty: 0.5, weightedPenalty: 0.5, best: 0.5, worst: 0.5 },
    { allocator: 'c', penalty: 0.5, weightedPenalty: 1, best: 0.5, worst: 0.5 },
  ]);
});

test("a user's driver joins in, and the heap maps play and scrub", async (context) => {
  const cwd = scratch();
  succeed(
    [
      'cc',
      '-O2',
      '-shared',
      '-fPIC',
      `-I${includeDirectory}`,
      join(packageRoot, 'examples/my-driver.c'),
      '-o',
      'mine.so',
    ],
    { cwd },
  );
  const args = [
    'replay',
    fragmenting(),
    '--allocators',
    'jeff,./mine.so',
    '--runs',
    '1',
    '--locks',
    'coarse',
    '--json',
    'out.json',
  ];
  expect(heapsmith(args, { cwd }).stdout).toMatch(/Ranking for space.*\.\/mine\.so/s);
  const measurement = readMeasurement(join(cwd, 'out.json'));
  expect(resultOf(measurement, './mine.so').figures.smallestHeapBytes.median).toBeGreaterThan(8_000_000);
  expect(new Set(resultOf(measurement, 'jeff').heapMap.join(''))).toEqual(new Set('0123'));

  const { page, troubles } = await openPage(context, measurement);
  const picture = () =>
    page
      .locator('canvas')
      .first()
      .evaluate((canvas) => canvas.toDataURL());
  const middle = await picture();
  await page.getByLabel('Moment').fill('90');
  expect(await picture()).not.toBe(middle);
  await page.getByRole('button', { name: 'Play' }).click();
  await page.getByText('100% of the calls').waitFor();
  expect([await page.locator('figcaption').allTextContents(), troubles]).toEqual([['jeff', './mine.so'], []]);
});

test.for([
  [['--rounds', '0'], /rounds: expected/],
  [['--free-percent', '101'], /percentage/],
  [['--heap-size', '9000T'], /room for/],
  [['--locks', 'tight'], /none, recorded, coarse, fine/],
  [['--allocators', 'hoard'], /allocator: expected/],
])('%s is a usage error', ([args, message]) => {
  expect(heapsmith(['replay', fragmenting(), ...args])).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(message),
  });
});

test('with threads, each call is made on a thread of its own, and blocks cross as they did', async (context) => {
  const [program, library, trace, seen] = ['program', 'seen.so', 'trace', 'seen'].map((name) =>
    join(scratch(), name),
  );
  succeed(['cc', '-pthread', join(import.meta.dirname, 'sources/relay.c'), '-o', program]);
  succeed(['cc', '-shared', '-fPIC', join(import.meta.dirname, 'sources/threads-seen.c'), '-o', library]);
  await record([program], { output: trace });
  vi.stubEnv('THREADS_SEEN', seen);
  context.onTestFinished(() => vi.unstubAllEnvs());
  const options = { allocators: [`seen=${library}`, 'anvil', 'jeff'], runs: 1, smallestHeap: false };

  const apart = await replay(trace, { ...options, threads: true });
  expect(readFileSync(seen, 'utf8')).toBe('40 36000');
  expect(apart.results.map(({ status }) => status)).toEqual(['ok', 'ok', 'skipped']);
  expect(apart.warnings).toEqual([]);
  await expect(replay(trace, { allocators: ['jeff'], threads: true })).rejects.toThrow(/leave out --threads/);

  const together = await replay(trace, options);
  expect(readFileSync(seen, 'utf8')).toBe('1 0');
  expect(together.warnings).toEqual([expect.stringMatching(/41 threads are played on one; --threads/)]);
});

test('with threads, those that ran one after another do not add up in the peak', async () => {
  const [program, trace] = ['program', 'trace'].map((name) => join(scratch(), name));
  succeed(['cc', '-pthread', join(import.meta.dirname, 'sources/one-by-one.c'), '-o', program]);
  await record([program], { output: trace });
  const { results } = await replay(trace, { allocators: ['glibc'], runs: 1, threads: true });
  expect(results[0].peakRssBytes.median / (100 * 65536)).toBeCloseTo(1, 0);
});

test('the page starts with the verdict, and the terminal ends with it', async () => {
  const allocators = ['mremap', 'lea', 'jeff'];
  const measurement = await replay(fragmenting(), { allocators, runs: 1, smallestHeap: false });
  const { verdict } = measurement.rankings;
  expect(verdict).toMatch(
    /^Of the allocators that can be preloaded: .* lea has the lowest peak, .* for mremap\./,
  );
  expect(await renderReport(measurement, 'html')).toMatch(
    /<\/h1><div class="conclusion">.{0,200}lea has the lowest/s,
  );
  expect((await renderReport(measurement, 'terminal')).trimEnd().endsWith(verdict)).toBe(true);
});

test.for([
  [{ value: 2, low: 1.5 }, 'b is the fastest on this trace, at 2× as fast as a.'],
  [{ value: 2, low: 0.9 }, 'Nothing is clearly faster on this trace than a.'],
  [{ value: 2, low: null }, 'in too few runs to be sure.'],
])('a speedup of %j is told as far as it is sure', ([speedup, sentence]) => {
  const result = (allocator, median) => ({
    allocator,
    status: 'ok',
    seconds: { median },
    peakRssBytes: { median },
  });
  const results = [result('a', 2), { ...result('b', 1), speedup }];
  expect(replayVerdict({ results, baseline: 'a', allocators: [] })).toContain(sentence);
});
