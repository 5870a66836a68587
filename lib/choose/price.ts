// Whether a saving of memory is only memory moved to another time.

import { type Metric, medianOf, PEAK } from '../measure/metrics.js';
import type { Measured } from '../measure/result.js';
import { beats } from './lead.js';

/** The bytes by which `own` is above `reference`. */
const excess = (own: Measured, reference: Measured, by: Metric): number =>
  medianOf(own, by) - medianOf(reference, by);

/**
 * The figure of memory in which `own` loses at least as many bytes as it saves in the goal, which is the first of
 * `metrics`. The loss must be clear, unless `chance` is 1. Time and memory are not set against each other.
 */
export function cancellingPrice(
  own: Measured,
  reference: Measured,
  metrics: readonly Metric[],
  chance?: number,
): Metric | undefined {
  const isMemory = ({ format }: Metric): boolean => format === PEAK.format;
  const [goal, ...others] = metrics;
  if (!goal || !isMemory(goal)) return undefined;
  const saved = -excess(own, reference, goal);
  return others
    .filter(isMemory)
    .find((by) => saved > 0 && excess(own, reference, by) >= saved && beats(reference, own, by, chance));
}

/** Such as "anvil has 5 MiB less resting memory, but 7 MiB more peak memory". */
export function describePrice(own: Measured, reference: Measured, goal: Metric, price: Metric): string {
  const amount = (by: Metric): string => by.format(Math.abs(excess(own, reference, by)));
  return `${own.allocator} has ${amount(goal)} less ${goal.noun}, but ${amount(price)} more ${price.noun}`;
}
