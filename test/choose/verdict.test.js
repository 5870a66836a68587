import { expect, test } from 'vitest';
import { MOST_ROUNDS, Race } from '../../lib/choose/race.js';
import { judge as confirmed } from '../../lib/choose/tune.js';
import { metricsOf, verdictOf } from '../../lib/choose/verdict.js';
import { goalMetric } from '../../lib/measure/metrics.js';
import { GOALS } from '../../lib/measure/result.js';
import { chanceOfLead } from '../../lib/measure/statistics.js';
import { treeMemory } from '../../lib/measure/timeline.js';
import { figureTables } from '../../lib/report/comparison.js';
import { madeUp, seeded } from '../support/comparisons.js';

const loadFigures = [{ name: 'rps', better: 'higher' }];
const judged = (runsOf, aim = {}) => verdictOf({ ...madeUp(runsOf), ...aim }, (winner) => [winner]);
const around = (seconds, runs = 8) => Array.from({ length: runs }, (_, index) => seconds + index / 1000);
const withFields = (times, fields) => times.map((seconds) => ({ seconds, ...fields }));

/** Plays a race in which `draw(name)` gives a run's cost in every figure. */
function raced(names, draw, goal = 'time') {
  const aim = { goal, loadFigures };
  const race = new Race(names[0], goalMetric(aim), names.length);
  const runsOf = Object.fromEntries(names.map((name) => [name, []]));
  for (let rounds = 1, field = names; field.length > 0; rounds++) {
    for (const name of field) {
      const cost = draw(name);
      const bytes = 1e8 * cost;
      runsOf[name].push({
        seconds: cost,
        peakTreeBytes: bytes,
        meanBytes: bytes,
        restingBytes: bytes,
        figures: { rps: 1 / cost },
      });
    }
    field = rounds < MOST_ROUNDS ? race.field(madeUp(runsOf).results, rounds) : [];
  }
  const { results, baseline } = madeUp(runsOf);
  const marked = results.map((result) => ({ ...result, dropped: race.dropped.has(result.allocator) }));
  const counts = Object.fromEntries(names.map((name) => [name, runsOf[name].length]));
  return { ...verdictOf({ results: marked, baseline, ...aim }, () => [], race.chance), counts };
}

test('the chance of a lead is that of counting the orderings', () => {
  expect(chanceOfLead([1, 2, 3], [4, 5, 6])).toBeCloseTo(1 / 20, 10);
  expect(chanceOfLead([1, 3, 5], [2, 4, 6, 7])).toBeCloseTo(7 / 35, 10);
  const run = (from) => Array.from({ length: 30 }, (_, index) => from + index);
  expect(chanceOfLead(run(0), run(0.5))).toBeCloseTo(0.415, 2);
});

test.for([2, 8])('among %s copies of one allocator, a winner is named less than 1 time in 20', (copies) => {
  const random = seeded(copies);
  const runs = () => Array.from({ length: 10 }, () => 1 + random() ** 3);
  const trial = () =>
    judged(Object.fromEntries(Array.from({ length: copies }, (_, copy) => [`copy-${copy}`, runs()])));
  expect(Array.from({ length: 600 }, trial).filter(({ winner }) => winner).length).toBeLessThan(30);
});

test.for([...GOALS.map((goal) => [goal, 2]), ['time', 6]])(
  'so it is in a race for %s, among %s',
  ([goal, copies]) => {
    const random = seeded(GOALS.indexOf(goal) + copies);
    const names = Array.from({ length: copies }, (_, copy) => `copy-${copy}`);
    const trial = () => raced(names, () => 1 + random() ** 3, goal);
    expect(Array.from({ length: 300 }, trial).filter(({ winner }) => winner).length).toBeLessThan(15);
  },
);

test.for(GOALS)('a race for %s drops clear losers, and gives their rounds to the close ones', (goal) => {
  const random = seeded(1);
  const costs = { glibc: 1, close: 0.8, closer: 0.79, slow: 2, slower: 3, slowest: 4 };
  const { winner, counts } = raced(Object.keys(costs), (name) => costs[name] * (1 + random() / 3), goal);
  expect(winner).toMatch(/^close/);
  expect([counts.slow, counts.slower, counts.slowest]).toEqual([3, 3, 3]);
  expect(counts[winner]).toBeGreaterThan(10);
  expect(Object.values(counts).reduce((all, count) => all + count)).toBeLessThanOrEqual(60);
});

test('a race ends early with a plain winner, and where all are behind', () => {
  const random = seeded(2);
  const race = (cost) => raced(['glibc', 'other'], (name) => (name === 'glibc' ? 1 : cost) + random() / 100);
  expect(race(0.5)).toMatchObject({ winner: 'other', counts: { glibc: 5, other: 5 } });
  expect(race(2)).toMatchObject({ outcome: 'keep', counts: { glibc: 3, other: 3 } });
});

test('a verdict names a clear winner, a tie at the top, or no winner', () => {
  expect(judged({ glibc: around(2), a: around(1), b: around(1.001), c: around(1.5) })).toMatchObject({
    winner: 'a',
    text: expect.stringMatching(/50% less time, .* not clearly ahead of b\.$/),
    deploy: ['a'],
  });
  expect(judged({ glibc: around(2), a: around(1.99) }).text).toMatch(/^nothing beats the default/);
});

test('it answers the goal, and states the price in the others', () => {
  const runsOf = {
    glibc: withFields(around(2), { figures: { rps: 100 } }),
    lean: withFields(around(2), { restingBytes: 59e6, figures: { rps: 100 } }),
    quick: withFields(around(1), { peakTreeBytes: 15e7, figures: { rps: 200 } }),
  };
  const verdict = (goal) => judged(runsOf, { goal, loadFigures }).text;
  expect(verdict('resting-memory')).toMatch(
    /^use lean\. .*41% less resting memory, no clear difference in time/,
  );
  expect(verdict('load')).toMatch(
    /^use quick\. .*: 100% higher rps, 50% less time, 50% more peak memory, no clear/,
  );
  expect(verdict('mean-memory')).toMatch(/^nothing beats/);
});

const BOTH = ['meanBytes', 'restingBytes'];

test.for([
  ['no sample', [], false, BOTH],
  ['few samples', [0.5, 0.99], false, BOTH],
  ['none near its end', [0.1, 0.2, 0.3, 0.4, 0.5], false, BOTH],
  ['few, and one after a rest', [0.5, 2], true, ['meanBytes']],
  ['samples to its end', [0.2, 0.4, 0.6, 0.8, 0.95], false, []],
])('a run with %s says which figures it cannot give', ([, times, rested, figures]) => {
  const report = { began: 0, seconds: 1, peakRssBytes: 1e8, rested };
  const samples = times.map((seconds) => ({ seconds, bytes: 1e6 }));
  expect(treeMemory({ report, samples }, report).tooShortFor).toEqual(figures);
});

test('memory from runs that are too short is not shown, and decides nothing', () => {
  const stale = withFields(around(1), { meanBytes: 1e7, restingBytes: 1e7, tooShortFor: BOTH });
  const runsOf = { glibc: around(2), stale };
  for (const goal of ['mean-memory', 'resting-memory'])
    expect(judged(runsOf, { goal })).toMatchObject({
      outcome: 'inconclusive',
      text: expect.stringContaining('too short'),
    });
  expect(judged(runsOf, { settings: { rest: 1 } }).text).toMatch(/^use stale(?!.*(mean|resting))/);
  const measurement = { ...madeUp(runsOf), allocators: [], workloads: [{ name: 'command' }], settings: {} };
  const [{ rows, notes }] = figureTables(measurement).memory;
  expect(rows[1].cells.slice(3, 7)).toEqual(['too short', '', 'too short', '']);
  expect(notes).toEqual([expect.stringContaining('more work')]);
  expect(Object.keys(measurement.results[1].ratios).filter((name) => BOTH.includes(name))).toEqual([]);
});

test('too few runs, or too much noise, are inconclusive, and it says how many would tell', () => {
  expect(judged({ glibc: around(2, 3), a: around(1, 3) })).toMatchObject({
    text: expect.stringMatching(/^inconclusive: too few runs.*give --runs 4/),
    runsNeeded: 4,
  });
  const random = seeded(3);
  const noisy = (runs) => {
    const times = (scale) => Array.from({ length: runs }, () => scale * (1 + random() / 2));
    return judged({ glibc: times(1), a: times(0.92) });
  };
  const first = Array.from({ length: 40 }, () => noisy(8)).filter(
    ({ outcome }) => outcome === 'inconclusive',
  );
  const second = first.map(({ runsNeeded }) => noisy(Math.min(runsNeeded, 100)).outcome);
  expect(first.length).toBeGreaterThan(20);
  expect(second.filter((outcome) => outcome === 'winner').length).toBeGreaterThan(0.6 * first.length);
});

test('of equal times, one with half the memory is named', () => {
  const frugal = (seconds) => withFields(around(seconds), { peakTreeBytes: 5e7 });
  expect(judged({ glibc: around(2), a: frugal(2) }).text).toContain('a has 50% less peak memory than glibc');
  expect(judged({ glibc: around(2), a: around(1), b: frugal(1.002) }).text).toContain(
    'b has 50% less peak memory than a',
  );
  expect(judged({ glibc: around(2), a: frugal(4) }).text).not.toContain('memory');
});

test('four runs cannot make a winner among ten, but the front runner is named', () => {
  const level = Object.fromEntries(Array.from({ length: 8 }, (_, index) => [`level-${index}`, around(1, 4)]));
  expect(judged({ glibc: around(1, 4), ...level, quick: around(0.04, 4) })).toMatchObject({
    outcome: 'inconclusive',
    frontRunner: 'quick',
    text: expect.stringMatching(/front runner is quick, with 96% less time than glibc.*--runs \d/),
  });
  expect(judged({ glibc: around(1, 2), slow: around(2, 2) })).not.toHaveProperty('frontRunner');
});

test('a saving that a higher peak cancels is no win, for compare or tune, and hides no real one', () => {
  const less = (resting, peak) =>
    withFields(around(1), { restingBytes: 1e8 - resting * 2 ** 20, peakTreeBytes: 1e8 - peak * 2 ** 20 });
  const aim = { goal: 'resting-memory', settings: { rest: 1 } };
  const [glibc, moved, real] = [less(0, 0), less(5, -7), less(3, -2)];
  const kept = {
    outcome: 'keep',
    text: expect.stringContaining('moved has 5 MiB less resting memory, but 7 MiB more peak memory'),
  };
  expect(judged({ glibc, moved }, aim)).toMatchObject(kept);
  expect(confirmed(madeUp({ glibc, moved }), aim, Infinity)).toMatchObject(kept);
  expect(judged({ glibc, moved, real }, aim).winner).toBe('real');
  expect(confirmed(madeUp({ glibc, real }), aim, Infinity).winner).toBe('real');

  const race = new Race('glibc', goalMetric(aim), 3, metricsOf(aim));
  expect(race.field(madeUp({ glibc, moved: less(50, -70), real }).results, 3)).toContain('real');
});
