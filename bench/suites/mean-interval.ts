import { mean } from 'simple-statistics';
import { speedup } from '../../lib/measure/statistics.js';

/** The seconds of each run of one workload, under two allocators. */
export interface Runs {
  own: number[];
  peer: number[];
}

/**
 * The upper end of a 95% interval for the geometric mean of own time over the peer's. It covers the noise of these
 * workloads, and says nothing of others. They are measured apart, so their margins add as squares, in logarithms.
 * NaN if there is no workload, or one has too few runs for an interval.
 */
export function highestMeanRatio(workloads: readonly Runs[]): number {
  if (workloads.length === 0) return Number.NaN;
  const ratios = workloads.map(({ own, peer }) => speedup(own, peer));
  const margins = ratios.map(({ value, high }) => Math.log((high ?? Number.NaN) / value));
  return Math.exp(mean(ratios.map(({ value }) => Math.log(value))) + Math.hypot(...margins) / ratios.length);
}
