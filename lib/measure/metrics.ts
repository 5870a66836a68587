// The figures by which a user's command is judged and shown.

import { formatNumber, formatSeconds, formatSize, KiB } from '../units.js';
import type { Goal, Measured, Measurement, Speedup, Summary } from './result.js';

export interface Metric {
  /** The field of a result, or the name of a load's figure. */
  key: string;
  /** In a sentence, and over a column. */
  noun: string;
  label: string;
  better: 'higher' | 'lower';
  /** The words for a fall and for a rise. */
  changes: readonly [string, string];
  /** A smaller difference is none, whatever its share. */
  least: number;
  format(value: number): string;
  of(result: Measured): Summary | undefined;
  /** Over the baseline's. */
  ratio(result: Measured): Speedup | undefined;
}

type Field = Exclude<keyof NonNullable<Measured['ratios']>, 'figures'>;

/** What the layout of a process, and the kernel's batched counts, can cause. */
const LEAST_BYTES = 256 * KiB;

function metric(key: Field, noun: string, label: string, format: Metric['format']): Metric {
  return {
    key,
    noun,
    label,
    format,
    better: 'lower',
    changes: ['less', 'more'],
    least: format === formatSize ? LEAST_BYTES : 0,
    of: (result) => result[key],
    ratio: (result) => result.ratios?.[key],
  };
}

export const TIME: Metric = metric('seconds', 'time', 'time', formatSeconds);
export const CPU: Metric = metric('cpuSeconds', 'CPU time', 'CPU', formatSeconds);
export const FAULTS: Metric = metric('pageFaults', 'page faults', 'faults', formatNumber);
export const PEAK: Metric = metric('peakTreeBytes', 'peak memory', 'peak', formatSize);
export const MEAN: Metric = metric('meanBytes', 'mean memory', 'mean', formatSize);
export const RESTING: Metric = metric('restingBytes', 'resting memory', 'resting', formatSize);
/** Of the largest process: all that a result without `peakTreeBytes` has. */
export const PEAK_RSS: Metric = metric('peakRssBytes', 'peak RSS', 'peak RSS', formatSize);

export function loadMetrics({ loadFigures = [] }: Pick<Measurement, 'loadFigures'>): Metric[] {
  return loadFigures.map(({ name, better }) => ({
    key: name,
    noun: name,
    label: name,
    better,
    changes: ['lower', 'higher'],
    least: 0,
    format: formatNumber,
    of: (result) => result.figures?.[name],
    ratio: (result) => result.ratios?.figures?.[name],
  }));
}

export function goalMetric({
  goal = 'time',
  loadFigures,
}: Pick<Measurement, 'goal' | 'loadFigures'>): Metric {
  const [load = TIME] = loadMetrics({ loadFigures });
  return { time: TIME, memory: PEAK, 'mean-memory': MEAN, 'resting-memory': RESTING, load }[goal];
}

export function isMemoryGoal(goal: Goal | undefined): boolean {
  return Boolean(goal?.endsWith('memory'));
}

/** Its runs ended before their samples could give that figure. */
export function isTooShort({ tooShortFor }: Measured, by: Metric): boolean {
  return [MEAN, RESTING].includes(by) && tooShortFor?.some((key) => key === by.key) === true;
}

export function medianOf(result: Measured, by: Metric): number {
  return by.of(result)?.median ?? Number.NaN;
}

/** A ratio turned so that below 1 is better. */
export function asCost(ratio: number, { better }: Metric): number {
  return better === 'lower' ? ratio : 1 / ratio;
}

/** Its samples, turned likewise, and all above 0. */
export function costsOf(result: Measured, by: Metric): number[] {
  return by.of(result)?.samples.map((sample) => asCost(Math.max(sample, 1e-6), by)) ?? [];
}
