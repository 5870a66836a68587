// A 95% interval for anything that is worked out from medians, by Efron's bootstrap over the rounds of each workload.

import { createHash } from 'node:crypto';
import { max, median, probit, quantileSorted } from 'simple-statistics';
import { type Figures, figuresOf, type Reading } from './figures.js';
import { levelRounds } from './levelling.js';
import type { Result, Speedup, Summary } from './result.js';
import { Z_95 } from './statistics.js';

/** One figure; or several cases, of which the worst counts. A case that is NaN is left out. */
export type Formula = (figures: Figures) => number | number[];

/** `low` and `high` are null where there are too few runs for an interval. */
export interface Estimate extends Speedup {
  /** The workloads whose further rounds could tell on which side of `goal` it lies. */
  awaits(goal: number): string[];
}

export const FEWEST_RUNS = 4;
/** Puts 25 beyond each end of an interval. */
const RESAMPLES = 1000;
/** Enough to show whether a case depends on a workload. */
const PROBES = 12;
const TAIL = 0.025;

const resampledMedians = new WeakMap<Summary, number[]>();

/** Every allocator of a workload gets the same rounds, so a slow spell that they shared cancels. It is repeatable. */
function mediansOf(summary: Summary, workload: string): number[] {
  const known = resampledMedians.get(summary);
  if (known) return known;
  const { samples } = summary;
  const draws = createHash('shake128', { outputLength: 2 * RESAMPLES * samples.length })
    .update(workload)
    .digest();
  const medians = Array.from({ length: RESAMPLES }, (_, resample) =>
    median(
      samples.map(
        (own, run) =>
          samples[draws.readUInt16LE(2 * (resample * samples.length + run)) % samples.length] ?? own,
      ),
    ),
  );
  resampledMedians.set(summary, medians);
  return medians;
}

interface Case {
  /** Those on which it depends. */
  workloads: string[];
  low: number;
  high: number;
}

/**
 * The highest case, or with `lowest` that one; NaN if there is none. The highest of many noisy cases is high by luck,
 * so its interval is not resampled as a whole: it reaches up as far as that of any case, and down as far as the
 * highest of their lower ends, which share the tail between them (Bonferroni).
 */
export function estimate(results: readonly Result[], formula: Formula, { lowest = false } = {}): Estimate {
  const sign = lowest ? -1 : 1;
  const level = levelRounds(results);
  // One set of figures serves every resample, since making one indexes the results.
  let reading: NonNullable<Reading['read']>;
  const figures = figuresOf(results, {
    read: (summary, workload) => reading(level.get(summary) ?? summary, workload),
  });
  const casesBy = (read: NonNullable<Reading['read']>): number[] => {
    reading = read;
    return [formula(figures)].flat().map((value) => sign * value);
  };
  const resampled = (resample: number, only?: string): number[] =>
    casesBy((summary, workload) =>
      (only ?? workload) === workload
        ? (mediansOf(summary, workload)[resample] ?? Number.NaN)
        : summary.median,
    );

  const runsOf = new Map<string, number>();
  const values = casesBy((summary, workload) => {
    runsOf.set(workload, Math.min(runsOf.get(workload) ?? Infinity, summary.samples.length));
    return summary.median;
  });
  const present = values.flatMap((value, index) => (Number.isNaN(value) ? [] : { value, index }));
  const value = present.length > 0 ? sign * max(present.map((each) => each.value)) : Number.NaN;
  const tooFew = [...runsOf].flatMap(([workload, runs]) => (runs < FEWEST_RUNS ? workload : []));
  if (Number.isNaN(value) || tooFew.length > 0) return { value, low: null, high: null, awaits: () => tooFew };
  if (runsOf.size === 0) return { value, low: value, high: value, awaits: () => [] };

  const all = Array.from({ length: RESAMPLES }, (_, resample) => resampled(resample));
  const probed = [...runsOf].map(([workload, runs]) => ({
    workload,
    runs,
    probes: Array.from({ length: PROBES }, (_, resample) => resampled(resample, workload)),
  }));
  const cases = present.map(({ value, index }): Case => {
    const sources = probed.filter(({ probes }) => probes.some((each) => each[index] !== value));
    // A few runs show less spread than there is.
    const widening = 1 / (1 - 1 / Math.min(...sources.map(({ runs }) => runs)));
    // The power follows Student's t, whose far tails are the heavier the fewer the runs.
    const shared = present.length > 1 ? (probit(1 - TAIL / present.length) / Z_95) ** (widening ** 3) : 1;
    const sorted = all.map((each) => each[index] ?? value).sort((a, b) => a - b);
    const reach = (share: number, factor: number): number => {
      const end = quantileSorted(sorted, share);
      const widened = value + (end - value) * factor;
      // What never changes its sign, as a ratio does not, stops at 0.
      return sorted.every((each) => each * widened < 0) ? 0 : widened;
    };
    return {
      workloads: sources.map(({ workload }) => workload),
      low: Math.min(reach(TAIL, widening * shared), value),
      high: Math.max(reach(1 - TAIL, widening), value),
    };
  });
  const [near, far] = [max(cases.map(({ low }) => low)), max(cases.map(({ high }) => high))];
  const awaits = (goal: number): string[] => [
    ...new Set(cases.filter(({ high }) => high > sign * goal).flatMap(({ workloads }) => workloads)),
  ];
  return { value, low: lowest ? -far : near, high: lowest ? -near : far, awaits };
}

/** The share of `tries` that `count` is, in percent, with Wilson's interval. */
export function estimateShare(count: number, tries: number): Speedup {
  const squared = Z_95 ** 2;
  const middle = (count + squared / 2) / (tries + squared);
  const reach = (Z_95 * Math.sqrt((count * (tries - count)) / tries + squared / 4)) / (tries + squared);
  return {
    value: (100 * count) / tries,
    low: 100 * Math.max(middle - reach, 0),
    high: 100 * Math.min(middle + reach, 1),
  };
}
