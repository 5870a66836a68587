import { parse } from 'csv-parse/sync';
import { mean, sampleStandardDeviation } from 'simple-statistics';
import { expect, test } from 'vitest';
import { diff, profile, readReport, renderReport } from '../../lib/index.js';
import { estimated, marginsOf } from '../../lib/trace/estimate.js';
import { KiB, MiB } from '../../lib/units.js';
import { openPage } from '../support/browser.js';
import { heapsmith } from '../support/helpers.js';
import { frameName, storedProfile, writtenTrace } from './written-trace.js';

const sample = 512 * KiB;
const seeds = (count) => Array.from({ length: count }, (_, index) => index + 1);

/** One block in ten leaks. By default that is 7.8 MiB, or 16 samples. */
const leaky = (options, leaks = 2000) =>
  writtenTrace(
    ({ malloc, free }) => {
      for (let round = 0; round < 10 * leaks; round++) {
        const block = malloc(4096, [1, 9]);
        if (round % 10 > 0) free(block);
        free(malloc(32 + (round % 300), [2, 9]));
      }
    },
    { sample, ...options },
  );

/** 20 MiB are live at all times, in blocks that keep being replaced. */
const steady = (options) =>
  writtenTrace(({ malloc, free }) => {
    const blocks = [];
    for (let round = 0; round < 64_000; round++) {
      free(blocks[round % 320]);
      blocks[round % 320] = malloc(64 * KiB);
    }
  }, options);

test.for([
  [0, 0, 3.69],
  [10, 4.8, 18.39],
  [100, 81.36, 121.63],
])("the interval of %d samples is Poisson's exact one", ([count, low, high]) => {
  const [below, above] = marginsOf(estimated(count, undefined, 1));
  expect([count - below, count + above]).toEqual([expect.closeTo(low, 1), expect.closeTo(high, 1)]);
});

test('the errors are as large as the scatter of the estimates, and that scatter fails no gate', async () => {
  const files = [];
  for (const seed of seeds(30)) files.push(await storedProfile(leaky({ seed })));
  const profiles = files.map(readReport);
  const figures = {
    leakedBytes: (each) => each.leaks.bytes,
    leakedBlocks: (each) => each.leaks.blocks,
    allocations: (each) => each.totals.allocations,
    bytes: (each) => each.totals.bytesAllocated,
  };
  for (const [name, figure] of Object.entries(figures)) {
    const ratio =
      mean(profiles.map((each) => each.standardErrors[name])) / sampleStandardDeviation(profiles.map(figure));
    expect(Math.abs(ratio - 1), name).toBeLessThan(0.3);
  }
  const results = [];
  for (const old of files.slice(0, 15))
    for (const fresh of files.slice(15))
      results.push(await diff(old, fresh, { weight: 'leaked', failAbove: '10%' }));
  expect(
    results.filter(({ total }) => total.leakedBytes.new > 1.1 * total.leakedBytes.old).length,
  ).toBeGreaterThan(40);
  expect(results.filter(({ check }) => !check.passed)).toEqual([]);
});

test('a regression fails, a fine sample passes, and a thin one says what would tell', async () => {
  const gate = (old, fresh, limit) =>
    heapsmith(['diff', old, fresh, '--weight', 'leaked', '--fail-above', limit]);
  expect(gate(leaky(), leaky({ seed: 2 }, 8000), '10%')).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(
      /Grew: 1 function.*Failed: leaked \+[\d.]+ MiB.*gate's interval, leaked: \+/s,
    ),
  });
  const thin = gate(leaky(), leaky({ seed: 2 }), '50%');
  expect(thin).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('Too thin a sample to tell'),
    stderr: expect.stringContaining('too thin'),
  });
  expect(thin.stdout).not.toContain('Passed');
  const finer = { sample: KiB * Number(/record both with --sample (\d+)K/.exec(thin.stdout)[1]) };
  expect(gate(leaky(finer), leaky({ ...finer, seed: 2 }), '50%')).toMatchObject({
    status: 0,
    stdout: expect.stringContaining('Passed'),
    stderr: '',
  });
  expect(gate(leaky(finer), leaky({ ...finer, seed: 2 }, 4400), '50%').status).toBe(1);
});

test('a sampled peak is the highest of many noisy readings, and fails no gate against an exact one', async () => {
  const old = await storedProfile(steady());
  for (const seed of seeds(8)) {
    const { total, check, sites } = await diff(old, steady({ sample, seed }), {
      weight: 'peak',
      failAbove: 0,
    });
    expect([total.bytesAtPeak.change > 5 * MiB, check.passed, sites[0].withinNoise]).toEqual([
      true,
      true,
      true,
    ]);
  }
});

test("an earlier release's sampled profile, which has no errors, gets them from its figures", async () => {
  const strip = (result) => {
    for (const each of [result, ...result.sites, ...result.rows, ...result.sizes, ...result.calls.stacks])
      delete each.standardErrors;
  };
  const [earlier, now] = [await storedProfile(leaky(), {}, strip), await storedProfile(leaky())];
  const { total } = await diff(earlier, now);
  for (const { standardErrors } of Object.values(total))
    expect(standardErrors.old / standardErrors.new).toBeCloseTo(1, 1);
  expect(await renderReport(readReport(earlier), 'terminal')).toMatch(/Leaked: [\d.]+ MiB ±\d+%/);
});

test('among hundreds of sites, only the one that grew is listed, and only it is red', async (context) => {
  const trace = (seed, extra) =>
    writtenTrace(
      ({ malloc }) => {
        for (let site = 1; site <= 300; site++)
          for (let block = 0; block < 400 + (site === 7 ? extra : 0); block++) malloc(32 * KiB, [site, 999]);
      },
      { sample, seed },
    );
  const result = await diff(trace(1, 0), trace(2, 1600), { weight: 'leaked' });
  expect(result.sites.length).toBeGreaterThan(250);
  expect(result.sites.filter(({ withinNoise }) => !withinNoise).map((site) => site.function)).toEqual([
    frameName(7),
  ]);
  expect(await renderReport(result, 'terminal')).toMatch(
    /Grew: 1 function.*Within the noise.*Shrank: nothing that the samples can show/s,
  );
  expect(
    parse(await renderReport(result, 'csv'), { columns: true }).filter((row) => row.withinNoise === '0'),
  ).toHaveLength(1);
  const { page, troubles } = await openPage(context, result);
  const coloured = page.locator('.flame g:has(rect[fill^=hsl])');
  expect(await coloured.evaluateAll((all) => all.map((each) => each.getAttribute('name')))).toEqual([
    frameName(7),
  ]);
  expect(await page.getByRole('status').textContent()).toContain('±');
  expect(troubles).toEqual([]);
});

test('every view of a sampled profile has errors, and no view of a full one', async (context) => {
  const [result, full] = [await profile(leaky()), await profile(leaky({ sample: 0 }))];
  for (const view of ['terminal', 'markdown']) {
    expect(await renderReport(result, view)).toMatch(
      /never freed[^\n]*±.*Leaked[^%]*±.*The sample is thin.*--sample \d+K.*Sizes.*±.*By type.*±/s,
    );
    expect(await renderReport(full, view)).not.toContain('±');
  }
  const [row] = parse(await renderReport(result, 'csv'), { columns: true });
  expect(Number(row['standardErrors.leakedBytes'])).toBe(result.standardErrors.leakedBytes);
  expect(await renderReport(full, 'json')).not.toContain('standardErrors');
  const { page, troubles } = await openPage(context, result);
  await page.getByLabel('View').selectOption('down');
  for (const part of ['#explorer [role=status]', '#explorer .tree', '#explorer .flame', '#rows tbody'])
    expect(await page.locator(part).textContent(), part).toContain('±');
  expect(troubles).toEqual([]);
});

test('no leak among the samples is not called no leak, and one sample makes no advice', async () => {
  const play = ({ malloc, free }) => {
    let block = 0;
    while (!block) block = malloc(16);
    free(block);
  };
  const result = await profile(writtenTrace(play, { sample }));
  expect(await renderReport(result, 'terminal')).toMatch(
    /Leaked: none of the samples\n +Up to 1\.8\d MiB may have been missed/,
  );
  expect(result.advice).toEqual([]);
});

test('live bytes that the samples may have missed are not called fragmentation', async () => {
  const play = ({ malloc, free, reading }) => {
    reading(0, 0);
    for (let round = 0; round < 4000; round++) free(malloc(MiB));
    for (let round = 0; round < 100; round++) malloc(MiB);
    for (const seconds of [0.001, 2]) reading(seconds, 100 * MiB);
  };
  const results = [];
  for (const seed of seeds(8)) results.push(await profile(writtenTrace(play, { sample: 64 * MiB, seed })));
  expect(results.some(({ leaks }) => leaks.bytes < 65 * MiB)).toBe(true);
  expect(results.flatMap(({ memory }) => memory.findings)).toEqual([]);
});
