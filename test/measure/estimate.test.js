import { geometricMean } from 'simple-statistics';
import { expect, test } from 'vitest';
import { estimate, estimateShare } from '../../lib/measure/estimate.js';
import { furtherRounds } from '../../lib/measure/settle.js';
import { summarize } from '../../lib/measure/statistics.js';
import { judge, target } from '../../lib/measure/targets.js';
import { describeMeasured } from '../../lib/report/measurement-tables.js';
import { seeded } from '../support/comparisons.js';

const resultsOf = (cells) =>
  Object.entries(cells).flatMap(([workload, row]) =>
    Object.entries(row).map(([allocator, samples]) => ({
      workload,
      allocator,
      status: 'ok',
      seconds: summarize(samples),
    })),
  );
const ratios =
  (names) =>
  ({ time }) =>
    names.map((name) => time(name, 'own') / time(name, 'peer'));
const scaled = (factor, runs = 8) =>
  Array.from({ length: runs }, (_, run) => factor * (1 + ((run * 3) % runs) / 100));

test.for([
  ['one ratio', 1, 4],
  ['one ratio', 1, 12],
  ['a mean', 6, 4],
  ['the worst', 6, 4],
  ['the worst', 6, 12],
])(
  'the interval of %s of %i, in %i skewed runs, seldom lies on either side of the truth',
  ([kind, count, runs]) => {
    const random = seeded(count + runs);
    const sample = () => Array.from({ length: runs }, () => 1 + random() ** 3 / 2);
    const sides = { above: 0, below: 0 };
    const TRIALS = 200;
    for (let trial = 0; trial < TRIALS; trial++) {
      const names = Array.from({ length: count }, (_, index) => `w${index}`);
      const results = resultsOf(
        Object.fromEntries(names.map((name) => [name, { own: sample(), peer: sample() }])),
      );
      const formula = kind === 'a mean' ? (figures) => geometricMean(ratios(names)(figures)) : ratios(names);
      const { low, high } = estimate(results, formula);
      sides.above += low > 1;
      sides.below += high < 1;
    }
    expect(Math.max(sides.above, sides.below) / TRIALS).toBeLessThanOrEqual(0.05);
  },
);

test('a slow spell that both allocators share leaves their ratio sure', () => {
  const peer = [1, 3, 1.2, 2.5, 1.7, 2];
  const { low, high } = estimate(
    resultsOf({ w: { peer, own: peer.map((time) => 1.1 * time) } }),
    ratios(['w']),
  );
  expect([low, high]).toEqual([expect.closeTo(1.1), expect.closeTo(1.1)]);
});

test('a slow spell that catches one more run of one allocator does not move their ratio', () => {
  const results = resultsOf({ w: { peer: [1, 1, 1, 1.5, 1.5], own: [1, 1, 1.5, 1.5, 1.5] } });
  expect(estimate(results, ratios(['w'])).value).toBeCloseTo(1);
});

test('a target is met, missed or unclear, and an unclear one names the workloads that it awaits', () => {
  const peer = scaled(1).toReversed();
  const results = resultsOf({
    quick: { own: scaled(0.5), peer },
    level: { own: scaled(1), peer },
    once: { own: [1], peer: [2] },
  });
  const judged = (bound, goal, names = ['quick', 'level']) =>
    judge({ results }, [target('', bound, goal, ratios(names))])[0];
  expect(judged('at most', 1.2)).toMatchObject({ outcome: 'met', met: true });
  expect(judged('at most', 0.8)).toMatchObject({ outcome: 'missed', met: false });
  expect(judged('at most', 1.005)).toMatchObject({ outcome: 'unclear', awaits: ['level'] });
  expect(judged('at least', 0.502)).toMatchObject({ outcome: 'unclear', awaits: ['quick'] });
  expect(judged('at least', 0.8)).toMatchObject({ outcome: 'missed', measured: expect.closeTo(0.5) });
  expect(describeMeasured(judged('at most', 1.2))).toMatch(/^1\.00× \(0\.9\d to 1\.0\d\)$/);

  const few = judged('at most', 5, ['quick', 'once']);
  expect(few).toMatchObject({ outcome: 'unclear', low: null, awaits: ['once'] });
  expect(describeMeasured(few)).toContain('too few runs');
  expect(judge({ results }, [target('', 'at most', 0, () => 0, '')])[0].outcome).toBe('met');
});

test("a share has Wilson's interval", () => {
  expect(estimateShare(7, 200)).toEqual({
    value: 3.5,
    low: expect.closeTo(1.71, 1),
    high: expect.closeTo(7.05, 1),
  });
});

test('further rounds go to the workloads that are awaited, with every allocator, and end at a limit', () => {
  const planOf = (name) => {
    const trials = ['own', 'peer'].map((allocator) => ({ workload: { name }, allocator, runs: [0] }));
    return { trials, round: trials.map((trial) => ({ trial })) };
  };
  const plans = ['settled', 'soon', 'never'].map(planOf);
  const made = (plan) => plan.trials.map(({ runs }) => runs.length);
  const targets = () => [{ awaits: made(plans[1])[0] < 5 ? ['soon', 'never'] : ['never'] }, {}];
  for (const round of furtherRounds(plans, targets)) for (const { trial } of round) trial.runs.push(0);
  expect(plans.map(made)).toEqual([
    [1, 1],
    [6, 6],
    [400, 400],
  ]);
});
