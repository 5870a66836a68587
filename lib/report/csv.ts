import { stringify } from 'csv-stringify/sync';
import { loadMetrics, MEAN, type Metric, PEAK, RESTING } from '../measure/metrics.js';
import { type Measured, type Measurement, namesIn } from '../measure/result.js';
import type { Diff } from '../trace/diff-result.js';
import { type Profile, profileSchema } from '../trace/profile-result.js';
import { WEIGHTS } from '../trace/sites.js';

const SUFFIXES = { value: '', low: 'Low', high: 'High' };

const FIGURES: Record<string, (result: Measured) => number | null | undefined> = {
  runs: (result) => result.seconds.samples.length,
  seconds: (result) => result.seconds.median,
  secondsMad: (result) => result.seconds.mad,
  secondsMin: (result) => result.seconds.min,
  secondsMax: (result) => result.seconds.max,
  speedup: (result) => result.speedup?.value,
  speedupLow: (result) => result.speedup?.low,
  speedupHigh: (result) => result.speedup?.high,
  cpuSeconds: (result) => result.cpuSeconds.median,
  reallocSeconds: (result) => result.reallocSeconds?.median,
  peakRssBytes: (result) => result.peakRssBytes.median,
  pageFaults: (result) => result.pageFaults.median,
  movesPerThread: (result) => result.movesPerThread?.median,
  instructions: (result) => result.instructions,
  ...Object.fromEntries(
    (['cpuSeconds', 'peakRssBytes', 'pageFaults'] as const).flatMap((figure) =>
      (['value', 'low', 'high'] as const).map((part) => [
        `${figure}Ratio${SUFFIXES[part]}`,
        (result: Measured) => result.ratios?.[figure][part],
      ]),
    ),
  ),
};

/** What a user's command has besides. They come last, so that no other column moves. */
function laterColumns(measurement: Measurement): typeof FIGURES {
  const ratios = (by: Metric): [string, (typeof FIGURES)[string]][] =>
    (['value', 'low', 'high'] as const).map((part) => [
      `${by.key}Ratio${SUFFIXES[part]}`,
      (result) => by.ratio(result)?.[part],
    ]);
  return Object.fromEntries([
    ...[PEAK, MEAN, RESTING].flatMap((by) => [
      [by.key, (result: Measured) => by.of(result)?.median],
      ...ratios(by),
    ]),
    ...loadMetrics(measurement).flatMap(ratios),
    ['dropped', (result: Measured) => Number(result.dropped ?? false)],
    ...(measurement.check
      ? [
          [
            'regressed',
            ({ allocator }: Measured) =>
              Number(measurement.check?.rows.some((row) => row.allocator === allocator && row.regressed)),
          ],
        ]
      : []),
  ]);
}

/** One row for each workload and allocator. Text that a spreadsheet would take for a formula is escaped. */
export function toCsv(measurement: Measurement): string {
  const { results, allocators } = measurement;
  const later = measurement.goal ? laterColumns(measurement) : {};
  const own = namesIn(results, 'figures');
  const rows = results.map((result) => [
    result.workload,
    result.allocator,
    allocators.find(({ name }) => name === result.allocator)?.version,
    result.status,
    ...Object.values(FIGURES).map((figure) => (result.status === 'ok' ? figure(result) : undefined)),
    ...own.map((name) => (result.status === 'ok' ? result.figures?.[name]?.median : undefined)),
    result.status === 'ok' ? undefined : result.reason,
    ...Object.values(later).map((figure) => (result.status === 'ok' ? figure(result) : undefined)),
  ]);
  const taken = [
    'workload',
    'allocator',
    'version',
    'status',
    'reason',
    ...Object.keys({ ...FIGURES, ...later }),
  ];
  const head = [
    'workload',
    'allocator',
    'version',
    'status',
    ...Object.keys(FIGURES),
    ...own.map((name) => (taken.includes(name) ? `figure ${name}` : name)),
    'reason',
    ...Object.keys(later),
  ];
  return stringify([head, ...rows], { escape_formulas: true });
}

/** One row for each type, size and function. */
export function profileCsv({ rows, standardErrors }: Profile): string {
  const columns = [
    ...Object.keys(profileSchema.shape.rows.element.shape).filter(
      (name) => name !== 'history' && name !== 'standardErrors',
    ),
    ...(standardErrors ? WEIGHTS.map((weight) => `standardErrors.${weight}`) : []),
  ];
  return stringify(rows, { header: true, columns, escape_formulas: true });
}

/** One row for each function that changed. */
export function diffCsv({ sites, total }: Diff): string {
  const figures = (...parts: string[]): string[] =>
    WEIGHTS.flatMap((weight) => parts.map((part) => `${weight}.${part}`));
  const errors = total.bytes.standardErrors
    ? [...figures('standardErrors.old', 'standardErrors.new'), 'withinNoise']
    : [];
  return stringify(sites, {
    header: true,
    columns: ['function', 'location', ...figures('old', 'new', 'change'), ...errors],
    cast: { boolean: (value) => String(Number(value)) },
    escape_formulas: true,
  });
}
