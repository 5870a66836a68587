// Whether one allocator is ahead of another by more than luck.

import { median, probit } from 'simple-statistics';
import { asCost, costsOf, isTooShort, type Metric, medianOf } from '../measure/metrics.js';
import type { Measured } from '../measure/result.js';
import { chanceOfLead, speedup, Z_95 } from '../measure/statistics.js';

/** That of any contender being named the winner by luck. Half of one in twenty, for a margin. */
export const FALSE_WIN_CHANCE = 0.025;
/** Less is not worth deploying, and is within what the layout of a process can cause. */
export const LEAST_GAIN = 0.01;
/** Where no gain this large can be hiding in the noise, there is nothing more to find. */
export const GAIN_WORTH_FINDING = 0.05;
/** The runs that "would tell" do so this often. */
const POWER = 0.8;

/** Over the rounds that both ran. */
function paired(own: Measured, other: Measured, by: Metric): [number[], number[]] {
  const [ours, theirs] = [costsOf(own, by), costsOf(other, by)];
  return [ours.slice(0, theirs.length), theirs.slice(0, ours.length)];
}

function differ(own: Measured, other: Measured, by: Metric): boolean {
  return Math.abs(medianOf(own, by) - medianOf(other, by)) >= by.least;
}

/** Whether `own` is better by `gain` or more, with a lead that luck gives no more often than `chance`. */
export function beats(
  own: Measured,
  other: Measured,
  by: Metric,
  chance = FALSE_WIN_CHANCE,
  gain = LEAST_GAIN,
): boolean {
  const [ours, theirs] = paired(own, other, by);
  return (
    ours.length > 0 &&
    ![own, other].some((result) => isTooShort(result, by)) &&
    differ(own, other, by) &&
    median(ours) <= (1 - gain) * median(theirs) &&
    chanceOfLead(ours, theirs) <= chance
  );
}

/** Whether the runs leave room for `own` being better by enough to matter. */
export function mayBeat(own: Measured, other: Measured, by: Metric): boolean {
  const { low } = speedup(...paired(own, other, by));
  return low === null || (low < 1 - GAIN_WORTH_FINDING && (1 - low) * medianOf(other, by) >= by.least);
}

export function bestFirst(results: readonly Measured[], by: Metric): Measured[] {
  return results.toSorted((a, b) => asCost(medianOf(a, by), by) - asCost(medianOf(b, by), by));
}

/** The fewest runs with which a lead can be as unlikely as `chance`. */
export function fewestRuns(chance = FALSE_WIN_CHANCE): number {
  const run = (count: number, value: number): number[] => Array.from({ length: count }, () => value);
  let count = 1;
  while (chanceOfLead(run(count, 0), run(count, 1)) > chance) count++;
  return count;
}

/** About how many runs would show the lead that `own` seems to have, or else that it has none worth finding. */
export function runsToTell(own: Measured, other: Measured, by: Metric, chance: number): number {
  const [ours, theirs] = paired(own, other, by);
  const { value, low, high } = speedup(ours, theirs);
  if (low === null || high === null) return fewestRuns(chance);
  const error = Math.log(high / low) / 2 / Z_95;
  const toShowLead =
    value < 1 - LEAST_GAIN ? (probit(1 - chance) + probit(POWER)) / -Math.log(value) : Infinity;
  const toShowNone =
    value > 1 - GAIN_WORTH_FINDING
      ? (Z_95 + probit(POWER)) / Math.log(value / (1 - GAIN_WORTH_FINDING))
      : Infinity;
  const needed = ours.length * (error * Math.min(toShowLead, toShowNone)) ** 2;
  return Math.max(Math.ceil(needed), fewestRuns(chance), ours.length + 2);
}
