import { parse } from 'csv-parse/sync';
import stringWidth from 'string-width';
import { expect, test } from 'vitest';
import { readMeasurement, renderReport } from '../../lib/index.js';
import { figureTables } from '../../lib/report/comparison.js';
import { wrappedCommand } from '../../lib/report/wrapping.js';
import { quoted } from '../../lib/shell.js';
import { openPage } from '../support/browser.js';
import { madeUp, seeded, shell } from '../support/comparisons.js';
import { fixture, succeed } from '../support/helpers.js';

const old = readMeasurement(fixture('comparison-v1.json'));
const LONG = 'customnew over brug CUSTOMNEW_MALLOC=on BRUG_SWITCH_POINT=4M CUSTOMNEW_HUGE_PAGES=off';
const NAMES = ['glibc', 'jemalloc-lean', 'W'.repeat(40), '<i id="x">', '分配器'.repeat(6), LONG];
const FIGURES = ['requests/s', 'p50', 'p99', 'p99.9', 'errors'];

/** All that a report can have, at its widest. */
function crowded(names = NAMES) {
  const runs = (index) =>
    [1, 1.1, 1.2, 1.5].map((noise) => ({
      seconds: noise * 2 ** index,
      pageFaults: 1234567 * noise,
      figures: Object.fromEntries(FIGURES.map((name) => [name, 123456 * noise * (index + 1)])),
      rssOverTime: { stepSeconds: index + 1, bytes: [0, 4e8, 8e8, 1e8 * index] },
    }));
  const { results } = madeUp(Object.fromEntries(names.map((name, index) => [name, runs(index)])));
  const reason = `the server died. Its output ends:\n  ${'a/long/path'.repeat(12)}\n  no room`;
  return {
    ...old,
    goal: 'load',
    settings: { load: 'client --option '.repeat(12), rest: 5 },
    loadFigures: FIGURES.map((name) => ({ name, better: 'higher' })),
    allocators: names.map((name) => ({ name, kind: 'stock', version: '2.0.9+ds-2 over jemalloc 5.3.0' })),
    results: [...results, { workload: 'command', allocator: 'lea', status: 'failed', reason }],
    warnings: ['a long warning '.repeat(12)],
    verdict: {
      winner: names[1],
      text: 'use this one, '.repeat(12),
      deploy: [quoted(['echo', `${'/a/long/path'.repeat(12)}`])],
    },
  };
}

test.for([
  ['a crowded result', crowded(), undefined],
  ['the same in a narrower terminal', crowded(), 72],
  ['a result of the first release', old, undefined],
])('nothing of %s but a long path wraps in the terminal', async ([, measurement, width]) => {
  const text = await renderReport(measurement, 'terminal', { width });
  const long = text.split('\n').filter((line) => stringWidth(line) > (width ?? 80));
  expect(long.filter((line) => !/^ +(\/a\/long\/path)+$/.test(line))).toEqual([]);
  expect(text).not.toMatch(/NaN|undefined/);
  expect(text.split('\n\n').at(-1)).toMatch(/^Verdict: /);
});

test('the terminal loses no figure to its width, and draws the curves on one scale', async () => {
  const text = await renderReport(crowded(NAMES.slice(0, 2)), 'terminal');
  for (const label of [...FIGURES, 'time', 'CPU', 'faults', 'peak', 'mean', 'resting'])
    expect(text).toMatch(new RegExp(`allocator .*${label}`));
  const [short, long] = text.match(/[▁-█]+/g);
  expect([short.length, long.length, long[0], long[24], long[40]]).toEqual([24, 48, '▁', '▄', '█']);
});

test('a wrapped command has the same words', () => {
  const random = seeded(1);
  const letters = [...'aaaaaaaa//= \'"\\$`#\n\t\u001bé分'];
  const pick = (alphabet) =>
    Array.from(
      { length: Math.floor(random() ** 2 * 120) },
      () => alphabet[Math.floor(random() * alphabet.length)],
    ).join('');
  for (let trial = 0; trial < 60; trial++) {
    const words = [pick(letters), pick('ab/'), pick(letters), pick('ab ')];
    const text = wrappedCommand(quoted(['printf', '%s|', ...words]), 40, '  ');
    expect(succeed(shell(text)).stdout).toBe(words.map((word) => `${word}|`).join(''));
  }
});

test('a line to deploy is broken between its words, and never inside a path', () => {
  const preload = `LD_PRELOAD=/${'folder/'.repeat(12)}libanvil.so`;
  const lines = wrappedCommand(quoted(['env', preload, ...Array(20).fill('word')]), 40, '  ').split('\n');
  expect(lines.filter((line) => stringWidth(line) > 40)).toEqual([`    ${preload} \\`]);
});

test('each change agrees with the figures beside it, and a dropped one names its leader', () => {
  const random = seeded(5);
  for (let trial = 0; trial < 200; trial++) {
    const runs = (count) => Array.from({ length: count }, (_, round) => (round < 4 ? 1 : 2) + random());
    const { results } = madeUp({ glibc: runs(12), close: runs(12), dropped: runs(4) });
    Object.assign(results[2], { dropped: true, droppedBehind: 'close' });
    const [{ rows, notes }] = figureTables({ ...old, results, workloads: [{ name: 'command' }] }).speed;
    for (const index of [1, 2]) {
      const [, sign, change, margin] = /^([+−])(\d+)% ±(\d+)$/.exec(rows[index].cells[3]);
      const { seconds, ratios } = results[index];
      const percent = 100 * (seconds.median / results[0].seconds.median - 1);
      expect(Math.abs((sign === '+' ? 1 : -1) * change - percent)).toBeLessThanOrEqual(0.5);
      if (Number(change) !== Number(margin))
        expect(Number(change) > Number(margin)).toBe(ratios.seconds.low > 1 || ratios.seconds.high < 1);
    }
    expect(notes).toEqual([expect.stringMatching(/trailing close .*: dropped$/)]);
  }
});

test('the summary of a long search fits one screen, with its best candidates', async () => {
  const stage = (name, names) =>
    madeUp(
      Object.fromEntries(
        ['glibc', ...names].map((each, index) => [
          each,
          [1, 1.01, 1.02, 1.03].map((time) => time - index / 50),
        ]),
      ),
    ).results.map((result) => ({ ...result, workload: name }));
  const many = (prefix) => Array.from({ length: 20 }, (_, index) => `${prefix}-${index}`);
  const stages = {
    'starting points': many('start'),
    settings: many('set').slice(1),
    confirmation: ['start-19'],
  };
  const tuned = {
    ...old,
    suite: 'tune',
    settings: { goal: 'time', budget: 60 },
    workloads: Object.keys(stages).map((name) => ({ name, group: '', description: '' })),
    results: Object.entries(stages).flatMap(([name, names]) => stage(name, names)),
  };
  const text = await renderReport(tuned, 'terminal', { brief: true });
  expect(text.split('\n').length).toBeLessThanOrEqual(24);
  expect(text).toMatch(/of 39 candidates.*\n.*\n +start-19 +−39%[\s\S]*Confirmation[\s\S]*Verdict/);
  expect((await renderReport(tuned, 'terminal')).split('\n').length).toBeGreaterThan(50);
});

test.for([1100, 360])(
  'the page starts with the verdict, and at %s px nothing is clipped',
  async (width, context) => {
    const { page, troubles } = await openPage(context, crowded());
    await page.setViewportSize({ width, height: 800 });
    expect([troubles, await page.locator('#x').count()]).toEqual([[], 0]);
    expect(await page.locator('body').innerText()).toMatch(
      /^Heapsmith: compare\s+Verdict\s+use this one[^\n]*\s+echo /i,
    );
    expect(
      await page
        .locator('.lines', { hasText: 'Memory over time' })
        .getByRole('button', { name: 'jemalloc-lean' })
        .count(),
    ).toBe(1);
    const clipped = await page.evaluate(() => {
      const scrolling = [document.documentElement, ...document.querySelectorAll('.scroll, pre')].filter(
        (each) => each.scrollWidth > each.clientWidth,
      );
      const labels = [...document.querySelectorAll('svg text')].filter((label) => {
        const [own, chart] = [label, label.closest('svg')].map((each) => each.getBoundingClientRect());
        const outside =
          own.left < chart.left - 1 || own.right > chart.right + 1 || own.bottom > chart.bottom + 1;
        return own.width > 0 && (outside || own.height < 10 || label.textContent.endsWith('...'));
      });
      return [...scrolling, ...labels].map((each) => each.textContent.slice(0, 60));
    });
    expect(clipped).toEqual([]);
  },
);

test('CSV and Markdown have the new figures, and the old columns stay where they were', async () => {
  const measurement = crowded(NAMES.slice(0, 2));
  const [before, after] = [
    await renderReport(old, 'csv'),
    await renderReport({ ...old, goal: 'time' }, 'csv'),
  ].map((text) => text.split('\n')[0]);
  expect(after.startsWith(`${before},peakTreeBytes`)).toBe(true);
  const [, row] = parse(await renderReport(measurement, 'csv'), { columns: true });
  expect(row).toMatchObject({ restingBytes: '100000000', meanBytesRatio: '1', p99Ratio: '2' });
  expect(await renderReport(measurement, 'markdown')).toMatch(
    /## Load.*p99.*## Memory.*resting.*## Memory over time.*## Verdict/s,
  );
});
