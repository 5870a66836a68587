import { describe, expect, test } from 'vitest';
import { isMimalloc3 } from '../../bench/suites/anvil-targets.js';
import { appsTargets } from '../../bench/suites/apps.js';
import { GROWING } from '../../bench/suites/apps-workloads.js';
import { generalTargets } from '../../bench/suites/general-targets.js';
import { reallocTargets } from '../../bench/suites/realloc-targets.js';
import { summarize } from '../../lib/measure/statistics.js';
import { measurementFrom, named } from '../support/measurements.js';

const MiB = 1 << 20;
const LISTED = {
  anvil: ['general', '0.1.0'],
  brug: ['growth', '0.1.0 over mimalloc mimalloc 3.4.3'],
  mimalloc: ['stock', '2.0.9+ds-2'],
  'jemalloc-thp': ['huge-pages', '5.3.0-1'],
  'jemalloc-lean': ['lean', '5.3.0-1'],
  current: ['custom', 'mimalloc 3.4.3'],
  yesterday: ['custom', 'libanvil.so sha256:01234567'],
};

/** Each cell is a status, or one number for its seconds, its MiB and its instructions. */
const measurementOf = (cells, group) =>
  measurementFrom(cells, {
    group,
    listed: LISTED,
    settings: { countedSteps: 10 },
    figuresOf: (median) => ({
      seconds: summarize([median]),
      peakRssBytes: summarize([median * MiB]),
      instructions: median,
      figures: { callSeconds: summarize([median]) },
    }),
  });

test.for([
  ['mine', 'custom', 'mimalloc 3.4.3', true],
  ['mine', 'custom', 'mimalloc 3.10.0', true],
  ['mine', 'custom', 'mimalloc 4.0.0', true],
  ['mimalloc', 'stock', 'mimalloc 3.4.3', true],
  ['mimalloc', 'stock', '3.4.3+ds-1', true],
  ['mimalloc', 'stock', '3.0.3+ds-1', false],
  ['mimalloc', 'stock', null, false],
  ['mimalloc-thp', 'huge-pages', 'mimalloc 3.4.3', false],
  ['jemalloc', 'stock', '5.3.0-1', false],
  ['brug', ...LISTED.brug, false],
])('%s (%s, %s) is mimalloc 3: %s', ([name, kind, version, expected]) => {
  expect(isMimalloc3({ name, kind, version })).toBe(expected);
});

test('the mean is against mimalloc 3 where there is one, and says so where there is none', () => {
  const mean = (more) =>
    generalTargets(
      measurementOf({ a: { anvil: 1, mimalloc: 2, ...more }, b: { anvil: 4, mimalloc: 8, ...more } }),
    )[0];
  expect(mean({ current: 1 })).toMatchObject({
    name: expect.stringContaining('mimalloc 3,'),
    measured: 2,
    goal: 0.95,
  });
  expect(mean({})).toMatchObject({ name: expect.stringContaining('vendored mimalloc'), measured: 0.5 });
  expect(mean({ current: 'failed' })).toMatchObject({ met: false, unit: ' failed' });
});

test("the best peer is each workload's own, may have huge pages, and is never one of ours", () => {
  const ours = { anvil: 6, brug: 1, yesterday: 1 };
  const cells = {
    a: { ...ours, current: 3, 'jemalloc-thp': 9 },
    b: { ...ours, current: 9, 'jemalloc-thp': 2 },
  };
  expect(named(generalTargets(measurementOf(cells)), /best peer/).measured).toBe(3);
});

test('a lean setting can be the best peer', () => {
  const targets = generalTargets(measurementOf({ a: { glibc: 4, 'jemalloc-lean': 2, anvil: 3 } }));
  expect(named(targets, /best peer/).measured).toBe(1.5);
});

test('the workloads with targets of their own get those', () => {
  const targets = generalTargets(
    measurementOf({
      'churn-small': { glibc: 36, current: 70, anvil: 40 },
      'thousand-threads': { glibc: 4, anvil: 16 },
      'start-up': { glibc: 1, anvil: 1.25 },
      'live-blocks': { current: 1, anvil: 2 },
      'live-blocks-x10': { current: 4, anvil: 4 },
      workers: { current: 2, anvil: 1 },
      'workers-x10': { current: 2, anvil: 3 },
    }),
  );
  const patterns = [
    /instructions/,
    /4 MiB, worst/,
    /thousand/,
    /time added/,
    /RSS added/,
    /live blocks/,
    /times the threads/,
  ];
  expect(patterns.map((pattern) => named(targets, pattern).measured)).toEqual([-3, 1, 4, 250, 0.25, 0.5, 3]);
});

test("a peer's failure is no miss of Anvil's where Anvil was not entered", () => {
  expect(generalTargets(measurementOf({ a: { glibc: 'failed', mimalloc: 1 } }))).toEqual([]);
});

test('large growth is against mimalloc 3 and against Brug', () => {
  const cells = { a: { current: 8, brug: 1, anvil: 2 }, b: { current: 2, brug: 4, anvil: 2 } };
  expect(reallocTargets(measurementOf(cells, 'large growth'))).toMatchObject([
    { measured: 2 },
    { measured: 1 },
  ]);
});

test("Redis's memory is against glibc's, and not that of the jemalloc which it links", () => {
  const cells = { 'redis-inserts': { own: 96, 'redis-on-glibc': 46, anvil: 100 }, jq: { own: 6, anvil: 10 } };
  const memory = appsTargets(measurementOf(cells)).filter(({ name }) => name.includes('RSS'));
  expect(memory).toMatchObject([{ measured: 1.5 }, { measured: 2 }]);
});

describe('real programs in which no buffer grows', () => {
  const steady = (seconds) => Array(4).fill(seconds);
  const noisy = [0.8, 0.9, 0.9, 1.08];
  /** Each program has Anvil's runs or a status, beside a mimalloc 3 that takes a second. */
  function judged(programs) {
    const measurement = measurementFrom(
      Object.fromEntries(
        Object.entries(programs).map(([name, anvil]) => [name, { anvil, current: steady(1) }]),
      ),
      { listed: LISTED, figuresOf: (runs) => ({ seconds: summarize(runs), peakRssBytes: summarize(runs) }) },
    );
    for (const workload of measurement.workloads) if (workload.name === 'grows') workload.group = GROWING;
    const targets = appsTargets(measurement);
    return [/mimalloc 3 .*no buffer grows, geometric/, /no buffer grows, worst/].map((each) =>
      named(targets, each),
    );
  }

  test('are judged without those in which one does, or that were skipped', () => {
    expect(judged({ a: steady(0.5), b: steady(1.28), c: 'skipped', grows: steady(9) })).toMatchObject([
      { measured: expect.closeTo(0.8), goal: 0.95, met: true },
      { measured: 1.28, goal: 1.1, met: false },
    ]);
  });

  test('are unclear while the interval holds the target, and more programs narrow it', () => {
    expect(judged({ a: noisy })[0]).toMatchObject({ measured: expect.closeTo(0.9), outcome: 'unclear' });
    const many = Object.fromEntries([...'abcdefghijklmnopqrstuvwxyz'].map((name) => [name, noisy]));
    expect(judged(many)[0]).toMatchObject({ measured: expect.closeTo(0.9), outcome: 'met' });
  });

  test('have no interval if one has too few runs', () => {
    expect(judged({ a: steady(0.5), b: [0.5] })).toMatchObject(Array(2).fill({ low: null, awaits: ['b'] }));
  });

  test('miss both targets if one fails', () => {
    expect(judged({ a: steady(0.5), b: 'failed' })).toMatchObject(
      Array(2).fill({ met: false, unit: ' failed' }),
    );
  });
});
