// The figures of a measurement, by workload and allocator.

import type { Measured, Result, Summary } from './result.js';

/** NaN where there is no such result. */
export type Figure = (workload: string, allocator: string) => number;

export interface Figures extends Record<'time' | 'cpu' | 'memory' | 'instructions', Figure> {
  /** One that the workload reported. */
  named(name: string): Figure;
}

export interface Reading {
  /** By default, the median. */
  read?(summary: Summary, workload: string): number;
  /** Gets each failed result that is asked for. */
  failures?: Set<Result>;
}

export function figuresOf(results: readonly Result[], { read, failures }: Reading = {}): Figures {
  const index = new Map(results.map((each) => [`${each.workload}\n${each.allocator}`, each]));
  const figure =
    (pick: (result: Measured) => Summary | number | undefined): Figure =>
    (workload, allocator) => {
      const result = index.get(`${workload}\n${allocator}`);
      if (result?.status === 'failed') failures?.add(result);
      const found = (result?.status === 'ok' ? pick(result) : undefined) ?? Number.NaN;
      return typeof found === 'number' ? found : (read?.(found, workload) ?? found.median);
    };
  return {
    time: figure((result) => result.seconds),
    cpu: figure((result) => result.cpuSeconds),
    memory: figure((result) => result.peakRssBytes),
    instructions: figure((result) => result.instructions),
    named: (name) => figure((result) => result.figures?.[name]),
  };
}

/** Combines the figures that there are; NaN if there is none. */
export function ofThose(combine: (...values: number[]) => number, values: readonly number[]): number {
  const present = values.filter((value) => !Number.isNaN(value));
  return present.length > 0 ? combine(...present) : Number.NaN;
}
