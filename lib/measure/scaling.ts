// What the results of the scale suite come to. Its targets and its reports both read them through this.

import { formatSize } from '../units.js';
import { type Figures, figuresOf } from './figures.js';
import type { Measurement, Point } from './result.js';

/** Anvil with counters. It is no allocator of the catalogue, and its times are never shown. */
export const COUNTING = 'anvil-counting';

/** The groups of the suite's workloads, as stored results have them. */
export const SCALE_GROUPS = {
  threads: 'work done against threads',
  sleepers: 'beside sleeping threads',
  apart: 'blocks far apart',
} as const;

export interface ScaleRow extends Point {
  name: string;
  group: string;
  description: string;
  /** Its shape and size, such as `batches-16k`. */
  work: string;
}

export function workOf({ shape, bytes }: Pick<Point, 'shape' | 'bytes'>): string {
  return `${shape}-${formatSize(bytes).replace(/ B| (.)iB/, '$1')}`.toLowerCase();
}

/** Each figure is NaN where a result that it needs is missing. */
export class Scaling {
  readonly timed: ScaleRow[];
  readonly counted: ScaleRow[];
  readonly #figures: Figures;

  constructor(measurement: Measurement, figures: Figures = figuresOf(measurement.results)) {
    const rows = measurement.workloads.flatMap(({ name, group, description, point }) =>
      point ? { name, group, description, work: workOf(point), ...point } : [],
    );
    this.timed = rows.filter(({ counts }) => !counts);
    this.counted = rows.filter(({ counts }) => counts);
    this.#figures = figures;
  }

  figure(row: ScaleRow | undefined, allocator: string, name: string): number {
    return row ? this.#figures.named(name)(row.name, allocator) : Number.NaN;
  }

  /** Calls in a second, by all its threads together. */
  rate(row: ScaleRow | undefined, allocator: string): number {
    return this.figure(row, allocator, 'callsPerSecond');
  }

  /** Its rate over that of the same work on one thread with no sleepers. */
  gain(row: ScaleRow | undefined, allocator: string): number {
    const alone = this.timed.find(
      ({ work, threads, sleepers }) => work === row?.work && threads === 1 && sleepers === 0,
    );
    return this.rate(row, allocator) / this.rate(alone, allocator);
  }

  /** One of the counts, for a million calls. */
  count(row: ScaleRow | undefined, name: string): number {
    return (1e6 * this.figure(row, COUNTING, name)) / this.figure(row, COUNTING, 'calls');
  }

  /** Uses of any lock of the whole process, the allocator's or the kernel's, for a million calls. */
  locks(row: ScaleRow | undefined): number {
    return this.count(row, 'processLocks') + this.count(row, 'memoryCalls');
  }

  /** The part of the processor time that is under those. A holder that loses its processor could take it past 1. */
  lockedShare(row: ScaleRow | undefined): number {
    const seconds = (name: string): number => this.figure(row, COUNTING, `${name}Seconds`);
    return Math.min((seconds('processLock') + seconds('memoryCall')) / seconds('busy'), 1);
  }

  /** For a row whose calls are all frees. */
  quickShare(row: ScaleRow | undefined): number {
    return 1 - this.count(row, 'freesByMap') / 1e6;
  }
}
