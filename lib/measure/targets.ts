// Every suite's targets are judged here, so that none can be met by leaving out a workload that failed.

import { estimate, estimateShare, type Formula } from './estimate.js';
import { figuresOf } from './figures.js';
import type { Measurement, Result, Speedup, Target } from './result.js';

/** A target that is yet to be judged. */
export interface Goal extends Pick<Target, 'name' | 'bound' | 'goal' | 'unit'> {
  /** It must read every result that the target depends on through `figures`. */
  measure: Formula;
  /** For a figure that is not made from results, and is not exact. */
  interval?: Pick<Speedup, 'low' | 'high'>;
}

export function target(
  name: string,
  bound: Target['bound'],
  goal: number,
  measure: Formula,
  unit = '×',
): Goal {
  return { name, bound, goal, measure, unit };
}

/** For the percentage of some tries in which a thing happened. */
export function shareTarget(
  name: string,
  bound: Target['bound'],
  goal: number,
  { count, tries }: { count: number; tries: number },
): Goal {
  const { value, ...interval } = estimateShare(count, tries);
  return { ...target(name, bound, goal, () => value, '%'), interval };
}

/** The cases of a target that needs them all: none, if one is missing. */
export function everyCase(cases: number[]): number[] {
  return cases.some(Number.isNaN) ? [] : cases;
}

/** One that was stored without an interval has only its figure to go by. */
export function outcomeOf({ outcome, met }: Target): NonNullable<Target['outcome']> {
  return outcome ?? (met ? 'met' : 'missed');
}

/** There is no figure to give, so the failures are counted in its place. */
function missedThrough(name: string, failures: readonly Result[]): Target {
  const failed = failures.map(({ workload, allocator }) => ({ workload, allocator }));
  return {
    name,
    bound: 'at most',
    goal: 0,
    measured: failed.length,
    unit: ' failed',
    met: false,
    outcome: 'missed',
    failed,
  };
}

/** A target that needs a failed result is missed. One that lacks a figure because it was not run is left out. */
export function judge({ results }: Pick<Measurement, 'results'>, goals: readonly Goal[]): Target[] {
  return goals.flatMap(({ measure, interval, ...stated }): Target | [] => {
    const { name, bound, goal } = stated;
    const failures = new Set<Result>();
    measure(figuresOf(results, { failures }));
    if (failures.size > 0) return missedThrough(name, [...failures]);
    const { value, low, high, awaits } = {
      ...estimate(results, measure, { lowest: bound === 'at least' }),
      ...interval,
    };
    if (Number.isNaN(value)) return [];
    const meets = (figure: number): boolean => (bound === 'at least' ? figure >= goal : figure <= goal);
    const judged = { ...stated, measured: value, low, high, met: meets(value) };
    return low !== null && high !== null && meets(low) === meets(high)
      ? { ...judged, outcome: judged.met ? 'met' : 'missed' }
      : { ...judged, outcome: 'unclear', awaits: awaits(goal) };
  });
}

/** Adds one more miss for the failures that none of the targets depends on. */
export function withOtherFailures({ results }: Pick<Measurement, 'results'>, targets: Target[]): Target[] {
  const counted = targets.flatMap(({ failed = [] }) => failed);
  const others = results.filter(
    ({ status, workload, allocator }) =>
      status === 'failed' &&
      !counted.some((each) => each.workload === workload && each.allocator === allocator),
  );
  return others.length > 0
    ? [...targets, missedThrough('workloads that no other target covers', others)]
    : targets;
}
