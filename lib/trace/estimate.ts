// The error of a figure from a sampled trace. The pages use this too.

import { probit } from 'simple-statistics';
import { formatSize, KiB } from '../units.js';
import type { Changes } from './diff-result.js';
import type { Profile, ProfileRow, Weighed, Weights } from './profile-result.js';

/** A sum over the sampled blocks, each weighed by one over its chance. An exact figure has only a value. */
export interface Estimate {
  value: number;
  variance: number;
  /** What one more sample would add. It bounds what may have been missed, even where nothing was seen. */
  step: number;
  /** It is the highest of this many readings, and so more likely too high than too low. */
  tries: number;
}

export interface Sampling {
  /** 0 where every call was recorded. */
  sampleBytes: number;
  /** The moments that could have been taken for the peak. */
  peakTries?: number | undefined;
}

/** The chance, on each side, that the truth lies outside of an error that is shown. */
const SHOWN_RISK = 0.025;
/** A finer sample costs about as much as recording every call. */
const FINEST_SAMPLE = KiB;

export const exact = (value: number): Estimate => ({ value, variance: 0, step: 0, tries: 1 });

/** Each sample that is not live at the peak ends one rise. */
export function samplingOf({ sampleBytes = 0, totals }: Profile): Sampling {
  if (sampleBytes === 0) return { sampleBytes };
  return { sampleBytes, peakTries: 1 + Math.round((totals.bytesAllocated - totals.peakBytes) / sampleBytes) };
}

/** With no standard error, as in an earlier release's profile, it takes that of blocks far below the gap. */
export function estimated(
  value: number,
  standardError: number | undefined,
  step: number,
  tries = 1,
): Estimate {
  const variance = standardError === undefined ? value * step : standardError ** 2;
  return { value, variance, step: Math.max(step, variance / (value || 1)), tries };
}

const meanSizeOf = ({ bytes, allocations }: Weights): number =>
  allocations > 0 ? bytes / allocations : Infinity;

export function estimateOf(
  weighed: Weighed,
  measure: keyof Weights,
  { sampleBytes, peakTries }: Sampling,
  meanSize: number = meanSizeOf(weighed),
): Estimate {
  if (sampleBytes === 0) return exact(weighed[measure]);
  const step = measure === 'allocations' ? sampleBytes / (meanSize + 1) : sampleBytes;
  return estimated(
    weighed[measure],
    weighed.standardErrors?.[measure],
    step,
    measure === 'bytesAtPeak' ? peakTries : 1,
  );
}

/** The whole program's figures. */
export function wholeOf({ totals, leaks, sizes, sampleBytes = 0, standardErrors }: Profile): Weighed {
  // Small blocks bring most of a count's error, and a mean size would hide them.
  const ofCount = sizes.reduce(
    (total, { count, bytes }) => total + (count ** 2 * sampleBytes) / (bytes + count || 1),
    0,
  );
  return {
    leakedBytes: leaks?.bytes ?? totals.leakedBytes,
    bytesAtPeak: totals.peakBytes,
    allocations: totals.allocations,
    bytes: totals.bytesAllocated,
    standardErrors: standardErrors ?? { allocations: Math.sqrt(ofCount) },
  };
}

/** Of some of the blocks of `whole`, taken to be like the rest. */
export function partOf(whole: Estimate, value: number): Estimate {
  return { ...whole, value, variance: (whole.variance * Math.abs(value)) / (whole.value || 1) };
}

/** A row's blocks are alike in size, so each of its counts has a share of one error. */
export function countIn(
  row: ProfileRow,
  name: 'allocations' | 'current' | 'peak',
  sampling: Sampling,
): Estimate {
  const all = estimateOf(row, 'allocations', sampling);
  const samplesFreed = all.step > 0 ? (row.allocations - row.peak) / Math.max(all.step, 1) : 0;
  return { ...partOf(all, row[name]), tries: name === 'peak' ? 1 + samplesFreed : 1 };
}

/** Requires that they share no block. */
export function sumOf(parts: readonly Estimate[]): Estimate {
  return parts.reduce(
    (a, b) => ({
      value: a.value + b.value,
      variance: a.variance + b.variance,
      step: Math.max(a.step, b.step),
      tries: Math.max(a.tries, b.tries),
    }),
    exact(0),
  );
}

/** Wilson and Hilferty's approximation to a gamma distribution's quantile, at a normal one of `score`. */
function gammaQuantile(mean: number, variance: number, score: number): number {
  if (mean <= 0) return 0;
  const spread = variance / (9 * mean ** 2);
  return mean * Math.max(1 - spread + score * Math.sqrt(spread), 0) ** 3;
}

/**
 * How far below and above the value the truth may lie, with `risk` on each side. This is Fay and Feuer's interval
 * for a weighted sum of rare events, which holds with few samples or none, where a normal one does not.
 */
export function marginsOf(
  { value, variance, step, tries }: Estimate,
  risk: number = SHOWN_RISK,
): [below: number, above: number] {
  return [
    value - gammaQuantile(value, variance, probit(risk / tries)),
    gammaQuantile(value + step, variance + step ** 2, -probit(risk)) - value,
  ];
}

/** The same for `fresh` less `factor` times `old`, from the margins of each, as Zou and Donner do. */
export function marginsOfChange(
  [old, fresh]: Pair,
  risk: number = SHOWN_RISK,
  factor = 1,
): [below: number, above: number] {
  const [[oldBelow, oldAbove], [below, above]] = [marginsOf(old, risk), marginsOf(fresh, risk)];
  return [Math.hypot(below, factor * oldAbove), Math.hypot(above, factor * oldBelow)];
}

export type Pair = readonly [old: Estimate, fresh: Estimate];

/** A side that saw no block of a site takes their size from the other. */
export function pairOf(
  changes: Changes,
  measure: keyof Weights,
  sides: Record<'old' | 'new', Sampling>,
): Pair {
  const weighed = (side: 'old' | 'new'): Weighed => {
    const error = changes[measure].standardErrors?.[side];
    return {
      allocations: changes.allocations[side],
      bytes: changes.bytes[side],
      bytesAtPeak: changes.bytesAtPeak[side],
      leakedBytes: changes.leakedBytes[side],
      ...(error !== undefined && { standardErrors: { [measure]: error } }),
    };
  };
  const [old, fresh] = [weighed('old'), weighed('new')];
  const meanSize = Math.min(meanSizeOf(old), meanSizeOf(fresh));
  return [estimateOf(old, measure, sides.old, meanSize), estimateOf(fresh, measure, sides.new, meanSize)];
}

/** Whether sampling could have made a change. The risk is shared among all `tests` that are made at once. */
export function isNoise(pair: Pair, tests: number): boolean {
  const change = pair[1].value - pair[0].value;
  const [below, above] = marginsOfChange(pair, SHOWN_RISK / tests);
  return -above <= change && change <= below;
}

/** The wider margin, as in `±12%`; or nothing for an exact figure, or for 0. */
export function describeError(estimate: Estimate): string {
  if (estimate.step === 0 || estimate.value <= 0) return '';
  return `±${Math.ceil((100 * Math.max(...marginsOf(estimate))) / estimate.value)}%`;
}

export function withError(estimate: Estimate, format: (value: number) => string): string {
  return `${format(estimate.value)} ${describeError(estimate)}`.trimEnd();
}

/** The flag of `record` that brings a margin down to the one that is wanted. An error goes with the root of the gap. */
export function finerFlag(sampleBytes: number, margin: number, wanted: number): string {
  const gap = 2 ** Math.floor(Math.log2(sampleBytes * Math.min((wanted / margin) ** 2, 0.5)));
  return gap >= FINEST_SAMPLE ? `--sample ${formatSize(gap).replace(/ (.)iB/, '$1')}` : '--stacks';
}
