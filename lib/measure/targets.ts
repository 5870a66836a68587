// Every suite's targets are judged here, so that none can be met by leaving out a workload that failed.

import type { Measured, Measurement, Result, Target } from './result.js';

/** NaN where there is no such result. */
export type Figure = (workload: string, allocator: string) => number;

export interface Figures extends Record<'time' | 'cpu' | 'memory' | 'instructions', Figure> {
  /** One that the workload reported. */
  named(name: string): Figure;
}

/** A target that is yet to be judged. */
export interface Goal extends Pick<Target, 'name' | 'bound' | 'goal' | 'unit'> {
  /** It must read every result that the target depends on through `figures`. */
  measure(figures: Figures): number;
}

export function target(
  name: string,
  bound: Target['bound'],
  goal: number,
  measure: Goal['measure'],
  unit = '×',
): Goal {
  return { name, bound, goal, measure, unit };
}

/** Combines the figures that there are; NaN if there is none. */
export function ofThose(combine: (...values: number[]) => number, values: readonly number[]): number {
  const present = values.filter((value) => !Number.isNaN(value));
  return present.length > 0 ? combine(...present) : Number.NaN;
}

/** Adds each failed result that is asked for to `failures`. */
export function figuresOf(results: readonly Result[], failures: Set<Result> = new Set()): Figures {
  const figure =
    (read: (result: Measured) => number | undefined): Figure =>
    (workload, allocator) => {
      const result = results.find((each) => each.workload === workload && each.allocator === allocator);
      if (result?.status === 'failed') failures.add(result);
      return (result?.status === 'ok' ? read(result) : undefined) ?? Number.NaN;
    };
  return {
    time: figure((result) => result.seconds.median),
    cpu: figure((result) => result.cpuSeconds.median),
    memory: figure((result) => result.peakRssBytes.median),
    instructions: figure((result) => result.instructions),
    named: (name) => figure((result) => result.figures?.[name]?.median),
  };
}

/** There is no figure to give, so the failures are counted in its place. */
function missedThrough(name: string, failures: readonly Result[]): Target {
  const failed = failures.map(({ workload, allocator }) => ({ workload, allocator }));
  return { name, bound: 'at most', goal: 0, measured: failed.length, unit: ' failed', met: false, failed };
}

/** A target that needs a failed result is missed. One that lacks a figure because it was not run is left out. */
export function judge({ results }: Pick<Measurement, 'results'>, goals: readonly Goal[]): Target[] {
  return goals.flatMap(({ name, bound, goal, unit, measure }) => {
    const failures = new Set<Result>();
    const measured = measure(figuresOf(results, failures));
    if (failures.size > 0) return missedThrough(name, [...failures]);
    if (Number.isNaN(measured)) return [];
    return {
      name,
      bound,
      goal,
      measured,
      unit,
      met: bound === 'at least' ? measured >= goal : measured <= goal,
    };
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
