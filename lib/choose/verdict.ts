// A comparison's answer, in words.

import {
  asCost,
  goalMetric,
  isMemoryGoal,
  isTooShort,
  loadMetrics,
  MEAN,
  type Metric,
  medianOf,
  PEAK,
  RESTING,
  TIME,
} from '../measure/metrics.js';
import type { Measured, Measurement, Verdict } from '../measure/result.js';
import { MOST_RUNS } from '../measure/runner.js';
import { formatNumber, formatSeconds } from '../units.js';
import { DEFAULT } from './contenders.js';
import {
  beats,
  bestFirst,
  FALSE_WIN_CHANCE,
  fewestRuns,
  GAIN_WORTH_FINDING,
  LEAST_GAIN,
  mayBeat,
  runsToTell,
} from './lead.js';
import { cancellingPrice, describePrice } from './price.js';

const NOISY_SPREAD = 0.1;
/** Below this, starting the process outweighs what it allocates. */
const SHORT_SECONDS = 0.01;
/** A saving of memory that is worth naming beside the verdict: its chance by luck, and its size. */
const FRUGAL = [0.05, 0.1] as const;

type Judged = Pick<Measurement, 'results' | 'baseline' | 'goal' | 'loadFigures'> &
  Partial<Pick<Measurement, 'settings'>>;

const either = new Intl.ListFormat('en-GB', { type: 'disjunction' });

/** Those of every goal, its own first. Without a rest, resting memory is only that at the end. */
export function metricsOf(measurement: Omit<Judged, 'results' | 'baseline'>): Metric[] {
  const goal = goalMetric(measurement);
  const others = [
    TIME,
    ...loadMetrics(measurement),
    PEAK,
    MEAN,
    ...(measurement.settings?.rest ? [RESTING] : []),
  ];
  return [goal, ...others.filter(({ key }) => key !== goal.key)];
}

export function describeChange(ratio: number, by: Metric): string {
  const percent = Math.abs(100 * (1 - ratio));
  if (ratio >= 3) return `${ratio > 1000 ? 'many' : formatNumber(ratio)} times the ${by.noun}`;
  return `${percent.toFixed(percent < 10 || (percent > 99 && ratio < 1) ? 1 : 0)}% ${by.changes[ratio < 1 ? 0 : 1]} ${by.noun}`;
}

/** How it differs from the baseline, such as "41% less resting memory, no clear difference in time". */
export function describeGain(own: Measured, reference: Measured, all: readonly Metric[]): string {
  const metrics = all.filter(
    (by, index) => index === 0 || ![own, reference].some((result) => isTooShort(result, by)),
  );
  const clear = metrics.filter((by) => {
    const { value = 1, low, high } = by.ratio(own) ?? {};
    const apart = Math.abs(medianOf(own, by) - medianOf(reference, by));
    return low && high && (low > 1 || high < 1) && Math.abs(1 - value) >= LEAST_GAIN && apart >= by.least;
  });
  const unclear = metrics.filter((by) => !clear.includes(by)).map(({ noun }) => noun);
  return [
    ...clear.map((by) => describeChange(by.ratio(own)?.value ?? 1, by)),
    ...(unclear.length > 0 ? [`no clear difference in ${either.format(unclear)}`] : []),
  ].join(', ');
}

/** Of those that do as well as `chosen`, one that takes much less memory. */
function frugalAside(measurement: Judged, chosen: Measured, measured: readonly Measured[]): string {
  const by = goalMetric(measurement);
  const [frugal] = bestFirst(measured, PEAK).filter(
    (each) =>
      beats(each, chosen, PEAK, ...FRUGAL) &&
      !each.dropped &&
      !beats(chosen, each, by, FALSE_WIN_CHANCE, GAIN_WORTH_FINDING),
  );
  if (!frugal || isMemoryGoal(measurement.goal)) return '';
  const saving = describeChange(medianOf(frugal, PEAK) / medianOf(chosen, PEAK), PEAK);
  return ` For memory, ${frugal.allocator} has ${saving} than ${chosen.allocator}, and about the same ${by.noun}.`;
}

/** `best` has the best figure so far, and `hopeful` the best of those that may yet win. */
function inconclusive(
  best: Measured,
  hopeful: Measured,
  reference: Measured,
  by: Metric,
  chance: number,
): Verdict {
  const runs = Math.min(hopeful.seconds.samples.length, reference.seconds.samples.length);
  const runsNeeded = runsToTell(hopeful, reference, by, chance);
  const remedy =
    runsNeeded > MOST_RUNS
      ? `It would take about ${formatNumber(Number(runsNeeded.toPrecision(2)))} runs to tell, so give it more work, or a quieter machine`
      : `About ${runsNeeded} runs would tell: give --runs ${runsNeeded}`;
  const ratio = medianOf(best, by) / medianOf(reference, by);
  const leads = asCost(ratio, by) <= 1 - LEAST_GAIN;
  const doubt =
    runs < fewestRuns(chance) ? 'too few runs to name a winner' : 'the runs vary too much to name a winner';
  const text = leads
    ? `${doubt}. The front runner is ${best.allocator}, with ${describeChange(ratio, by)} than ${reference.allocator} so far`
    : `${doubt}. None leads ${reference.allocator} in ${by.noun} so far`;
  return {
    winner: null,
    text: `inconclusive: ${text}. ${remedy}.`,
    deploy: [],
    outcome: 'inconclusive',
    runsNeeded,
    ...(leads && { frontRunner: best.allocator }),
  };
}

/** `chance` is that with which luck may give one contender its lead; by default they share the usual one. */
export function verdictOf(
  measurement: Judged,
  linesFor: (winner: string) => string[],
  chance?: number,
): Verdict {
  const { baseline } = measurement;
  const by = goalMetric(measurement);
  const measured = bestFirst(
    measurement.results.filter((result) => result.status === 'ok'),
    by,
  );
  const reference = measured.find(({ allocator }) => allocator === baseline);
  const keep = (text: string): Verdict => ({ winner: null, text, deploy: [], outcome: 'keep' });
  const name = baseline === DEFAULT ? `the default, ${baseline}` : baseline;
  if (!reference) return { ...keep('inconclusive: too few runs to name a winner.'), outcome: 'inconclusive' };
  if (measured.length === 1) return keep(`no other allocator gave a result, so keep ${name}.`);

  const priceOf = (result: Measured): Metric | undefined =>
    cancellingPrice(result, reference, metricsOf(measurement));
  const stayed = measured.filter((result) => result !== reference && !result.dropped);
  const others = stayed.filter((result) => !priceOf(result));
  const [costly = ''] = stayed.flatMap((result) => {
    const price = priceOf(result);
    return price ? ` ${describePrice(result, reference, by, price)}.` : [];
  });
  const ofOne = FALSE_WIN_CHANCE / (measured.length - 1);
  const winner = others.find((result) => beats(result, reference, by, chance ?? ofOne));
  const aside = frugalAside(measurement, winner ?? reference, measured);
  if (!winner && measured.some((result) => isTooShort(result, by))) {
    const text = `inconclusive: the runs are too short to sample their ${by.noun}. Give the command more work, or use --goal memory.`;
    return { ...keep(text), outcome: 'inconclusive' };
  }
  if (!winner) {
    const hopeful = others.find((result) => mayBeat(result, reference, by));
    const verdict = hopeful
      ? inconclusive(others[0] ?? hopeful, hopeful, reference, by, ofOne)
      : keep(`nothing beats ${name}. Keep it${costly ? '' : `: none is clearly better in ${by.noun}`}.`);
    return { ...verdict, text: verdict.text + costly + aside };
  }
  const level = others
    .filter((result) => result !== winner && !beats(winner, result, by))
    .map(({ allocator }) => allocator);
  const rivals = level.length > 0 ? ` It is not clearly ahead of ${either.format(level)}.` : '';
  return {
    winner: winner.allocator,
    text: `use ${winner.allocator}. Against ${name}: ${describeGain(winner, reference, metricsOf(measurement))}.${rivals}${stayed[0] === winner ? '' : costly}${aside}`,
    deploy: linesFor(winner.allocator),
    outcome: 'winner',
  };
}

export function noiseWarnings({ results, baseline, goal, settings }: Measurement): string[] {
  const measured = results.filter((result) => result.status === 'ok');
  const by = goalMetric({ goal });
  const noisy = measured.filter(
    ({ seconds }) =>
      !isMemoryGoal(goal) &&
      (seconds.mad > NOISY_SPREAD * seconds.median || seconds.max > 2 * seconds.median),
  );
  const seconds = measured.find(({ allocator }) => allocator === baseline)?.seconds.median ?? Infinity;
  return [
    ...(seconds < SHORT_SECONDS
      ? [
          `the ${settings.load ? 'load' : 'command'} takes only ${formatSeconds(seconds)}, most of which is its start; give it more work`,
        ]
      : []),
    ...(measured.some((result) => isTooShort(result, by))
      ? [
          `some runs are too short for more than a few samples, so their ${by.noun} says little; give the command more work`,
        ]
      : []),
    ...(noisy.length > 0
      ? [
          `times are noisy under ${[...new Set(noisy.map(({ allocator }) => allocator))].join(', ')}; close other programs, or measure for longer`,
        ]
      : []),
  ];
}
