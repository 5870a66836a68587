// Anvil's promise, and how far a result of the cliffs suite is from it. Its targets and its reports both read it here.

import { MiB } from '../units.js';
import { type Figures, figuresOf } from './figures.js';
import type { Measurement, Result } from './result.js';

/** The most that any clause's ratio may be. */
export const PROMISED = 1.25;

/** They are taken off an allocator's own figure, before the ratio. */
const [SPARE_BYTES, SPARE_SECONDS] = [8 * MiB, 0.02];

/** The groups of the suite's workloads, as stored results have them. */
export const CLIFF_GROUPS = { drawn: 'programs', shrunk: 'shrunk programs' } as const;

export const CLAUSES = {
  peak: 'peak memory',
  resting: 'memory at rest',
  time: 'CPU time',
  product: 'time × peak',
} as const;

export type Clause = keyof typeof CLAUSES;

/** The first three are against glibc, and the last against the rival. One is NaN where a result is missing. */
export type Ratios = Record<Clause, number>;

export function ratiosOf(figures: Figures, workload: string, allocator: string, rival: string): Ratios {
  const resting = figures.named('restingBytes');
  const [peak, time] = [
    Math.max(figures.memory(workload, allocator) - SPARE_BYTES, 0),
    Math.max(figures.cpu(workload, allocator) - SPARE_SECONDS, 0),
  ];
  // A run may be too short for the kernel's clock.
  const over = (own: number, other: number): number => (own === 0 && !Number.isNaN(other) ? 0 : own / other);
  return {
    peak: over(peak, figures.memory(workload, 'glibc')),
    resting: over(Math.max(resting(workload, allocator) - SPARE_BYTES, 0), resting(workload, 'glibc')),
    time: over(time, figures.cpu(workload, 'glibc')),
    product: over(peak * time, figures.memory(workload, rival) * figures.cpu(workload, rival)),
  };
}

/** The clause with the highest ratio; undefined if none has one. */
export function worstOf(ratios: Ratios): { clause: Clause; ratio: number } | undefined {
  return (Object.entries(ratios) as [Clause, number][])
    .filter(([, ratio]) => !Number.isNaN(ratio))
    .map(([clause, ratio]) => ({ clause, ratio }))
    .sort((a, b) => b.ratio - a.ratio)[0];
}

export interface Standing {
  workload: string;
  ratios: Ratios;
  /** The highest of those; infinite where the allocator failed. */
  worst: number;
}

/** For the results of one workload. Undefined where it cannot be judged, since glibc has no result. */
export function standingOf(
  results: readonly Result[],
  allocator: string,
  rival: string,
): Standing | undefined {
  const own = results.find((result) => result.allocator === allocator);
  if (!own || own.status === 'skipped') return undefined;
  const ratios = ratiosOf(figuresOf(results), own.workload, allocator, rival);
  if (own.status === 'failed') return { workload: own.workload, ratios, worst: Infinity };
  return Number.isNaN(ratios.peak)
    ? undefined
    : { workload: own.workload, ratios, worst: worstOf(ratios)?.ratio ?? 0 };
}

/** Of one group's workloads, worst first. */
export function standingsOf(measurement: Measurement, allocator: string, group: string): Standing[] {
  const results = new Map<string, Result[]>();
  for (const result of measurement.results)
    results.set(result.workload, [...(results.get(result.workload) ?? []), result]);
  return measurement.workloads
    .filter((workload) => workload.group === group)
    .flatMap(
      ({ name }) => standingOf(results.get(name) ?? [], allocator, String(measurement.settings.rival)) ?? [],
    )
    .sort((a, b) => (a.worst === b.worst ? 0 : b.worst - a.worst));
}
