import { errorFunction, max, median, medianAbsoluteDeviation, min, sum } from 'simple-statistics';
import type { Speedup, Summary } from './result.js';

/** The two-sided 95% point of the normal distribution. */
export const Z_95 = 1.96;

export function summarize(samples: number[]): Summary {
  return {
    median: median(samples),
    mad: medianAbsoluteDeviation(samples),
    min: min(samples),
    max: max(samples),
    samples,
  };
}

export function leastBy<Item>(items: readonly Item[], figure: (item: Item) => number): Item | undefined {
  return items.toSorted((a, b) => figure(a) - figure(b))[0];
}

/**
 * How many times faster than the baseline: the ratio of the medians, so that it agrees with the figures beside it. Its
 * 95% interval is Mann and Whitney's, widened if it must be to hold that. It assumes no distribution, so a stray slow
 * run cannot make a winner. Fewer than four runs each give no interval.
 */
export function speedup(baselineSeconds: number[], seconds: number[]): Speedup {
  const ratios = baselineSeconds
    .flatMap((baseline) => seconds.map((own) => baseline / own))
    .sort((a, b) => a - b);
  const deviation = Math.sqrt((ratios.length * (baselineSeconds.length + seconds.length + 1)) / 12);
  const outside = Math.floor(ratios.length / 2 - Z_95 * deviation - 0.5);
  const value = median(baselineSeconds) / median(seconds);
  const [low, high] = [ratios[outside], ratios[ratios.length - 1 - outside]];
  return low === undefined || high === undefined
    ? { value, low: null, high: null }
    : { value, low: Math.min(low, value), high: Math.max(high, value) };
}

/** Up to this many runs a side, the orderings are few enough to count exactly in doubles. */
const MOST_EXACT_RUNS = 20;

/** The chance that `own` would lie this far below `other` or further, were they alike: a one-sided Mann-Whitney test. */
export function chanceOfLead(own: readonly number[], other: readonly number[]): number {
  const [m, n] = [own.length, other.length];
  const losses = sum(own.map((value) => other.filter((each) => each <= value).length));
  if (Math.max(m, n) > MOST_EXACT_RUNS)
    return (1 + errorFunction((losses + 0.5 - (m * n) / 2) / Math.sqrt((m * n * (m + n + 1)) / 6))) / 2;
  // The orderings with each number of losses are the coefficients of a Gaussian binomial.
  const orderings = Array.from({ length: m * n + 1 }, (_, index) => Number(index === 0));
  const add = (to: number, from: number, sign: number): number[] =>
    orderings.splice(to, 1, (orderings[to] ?? 0) + sign * (orderings[from] ?? 0));
  for (let step = 1; step <= m; step++) {
    for (let index = m * n; index >= n + step; index--) add(index, index - n - step, -1);
    for (let index = step; index <= m * n; index++) add(index, index - step, 1);
  }
  return sum(orderings.slice(0, losses + 1)) / sum(orderings);
}
