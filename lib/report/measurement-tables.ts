import { CLIFF_GROUPS } from '../measure/promise.js';
import {
  type Measured,
  type Measurement,
  measuredIn,
  namesIn,
  type Result,
  type Speedup,
  type Target,
} from '../measure/result.js';
import { leastBy } from '../measure/statistics.js';
import { outcomeOf } from '../measure/targets.js';
import { describeFigure, formatCount, formatNumber, formatSeconds, formatSize } from '../units.js';
import { cliffsTables } from './cliffs-tables.js';
import { overviewTables } from './growth-overview.js';
import { agreementTable, rankingTables, replayVerdictTable } from './rankings.js';
import { countsTables, scaleSummaries, sweepsOf } from './scale-tables.js';
import type { Row, Table, TextReport } from './table.js';
import { describeVersions, withVersionColumn } from './versions.js';

export function describeSpeedup({ value, low, high }: Speedup): string {
  const slower = value < 1;
  const times = (ratio: number): string => formatNumber(slower ? 1 / ratio : ratio);
  const claim = `${times(value)}× ${slower ? 'slower' : 'faster'}`;
  if (low === null || high === null) return `${claim}? (too few runs)`;
  if (low <= 1 && high >= 1) return 'no clear difference';
  return `${claim} (${(slower ? [high, low] : [low, high]).map(times).join('–')})`;
}

/** What the figures of a suite are of, where that is not the whole process. */
const MEASURED: Readonly<Record<string, string>> = {
  replay: "the calls and the writes to their blocks (a call's own time leaves the writes out)",
  scale: 'steady phases, each after a warm-up',
};

/** The lines that say where and how a measurement was made. */
export function describeConditions(measurement: Measurement): string[] {
  const { machine, settings, date, suite, verdict } = measurement;
  const setting = ([key, value]: [string, unknown]): string =>
    `${key} ${key.endsWith('Size') && typeof value === 'number' ? formatSize(value) : value}`;
  return [
    `Machine: ${machine.cpu}, ${formatCount(machine.cores, 'core')}, ${formatSize(machine.memoryBytes)}; ${machine.system}, ` +
      `Linux ${machine.kernel}; huge pages: ${machine.hugePages}; a page fault takes ${formatSeconds(machine.pageFaultSeconds)}`,
    describeVersions(measurement),
    `Settings: ${Object.entries(settings).map(setting).join(', ')}; measured on ${date.slice(0, 10)}`,
    `Figures are medians of ${MEASURED[suite] ?? 'whole processes'}${verdict ? ', each with its change from the baseline; a change within its ± may be luck' : ', ± the median absolute deviation. Brackets hold 95% intervals'}.`,
  ];
}

/** Why results have no figures, with each reason once. */
export function absences(
  results: readonly Result[],
  statusOf = ({ status }: Result): string => status,
): string[] {
  const absent = new Map<string, string[]>();
  for (const result of results) {
    if (result.status === 'ok') continue;
    const why = `${statusOf(result)}: ${result.reason}`;
    absent.set(why, [...(absent.get(why) ?? []), result.allocator]);
  }
  return [...absent].map(([why, allocators]) => `${allocators.join(', ')} ${why}`);
}

export function workloadTable(measurement: Measurement, workload: Measurement['workloads'][number]): Table {
  const results = measurement.results.filter((result) => result.workload === workload.name);
  const measured = measuredIn(measurement, workload.name);
  const timed = !workload.untimed;
  const fastest = timed && leastBy(measured, (result) => result.seconds.median);
  const reallocates = measured.some((result) => result.reallocSeconds);
  const head = [
    'allocator',
    ...(timed ? ['time', '±', `against ${workload.baseline ?? measurement.baseline}`] : []),
    'peak RSS',
    'page faults',
  ];
  const own = namesIn(measured, 'figures').map((name) => ({ name, ...describeFigure(name) }));
  head.push(...own.map(({ label }) => label));
  if (reallocates) head.push('in realloc', 'moves/thread');
  if (measured.some((result) => result.instructions)) head.push('instructions');

  const cellsOf = ({
    allocator,
    figures,
    seconds,
    speedup,
    peakRssBytes,
    pageFaults,
    reallocSeconds,
    movesPerThread,
    instructions,
  }: Measured): string[] => [
    allocator,
    ...(timed
      ? [
          formatSeconds(seconds.median),
          `${((100 * seconds.mad) / seconds.median).toFixed(0)}%`,
          speedup ? describeSpeedup(speedup) : '',
        ]
      : []),
    formatSize(peakRssBytes.median),
    formatNumber(pageFaults.median),
    ...own.map(({ name, format }) => (figures?.[name] ? format(figures[name].median) : '')),
    ...(reallocates
      ? [
          reallocSeconds ? formatSeconds(reallocSeconds.median) : '',
          movesPerThread ? formatNumber(movesPerThread.median) : '',
        ]
      : []),
    instructions ? formatNumber(instructions) : '',
  ];
  const statusOf = ({ status }: Result): string =>
    status === 'failed' && measurement.rankings ? 'did not finish' : status;
  const row = (result: Result): Row => {
    const cells = result.status === 'ok' ? cellsOf(result) : [result.allocator, statusOf(result)];
    const tone = (result === fastest && 'good') || (result.status === 'failed' && 'bad');
    return { cells: head.map((_, column) => cells[column] ?? ''), ...(tone && { tone }) };
  };

  return withVersionColumn(measurement, {
    title: `${workload.name} (${workload.group})`,
    caption: workload.description,
    head,
    wordColumns: timed ? [0, 3] : [0],
    rows: results.map(row),
    notes: absences(results, statusOf),
  });
}

/** Undefined unless the workload timed its size steps. */
export function stepsTable(measurement: Measurement, workload: string): Table | undefined {
  const steps = measuredIn(measurement, workload).flatMap(
    ({ allocator, steps }) => steps?.map((step) => ({ allocator, ...step })) ?? [],
  );
  if (steps.length === 0) return undefined;
  const winner = (bytes: number, figure: 'seconds' | 'reallocSeconds'): string[] => {
    const best = leastBy(
      steps.filter((step) => step.bytes === bytes),
      (step) => step[figure],
    );
    return best ? [best.allocator, formatSeconds(best[figure])] : [];
  };
  const sizes = [...new Set(steps.map(({ bytes }) => bytes))].sort((a, b) => a - b);
  return {
    title: 'Fastest at each size step',
    caption: `from the workload ${workload}`,
    head: ['growing to', 'realloc and fill', 'time', 'realloc alone', 'time'],
    wordColumns: [1, 3],
    rows: sizes.map((bytes) => ({
      cells: [formatSize(bytes), ...winner(bytes, 'seconds'), ...winner(bytes, 'reallocSeconds')],
    })),
    notes: [describeVersions(measurement)],
  };
}

/** Workloads named `threads-N` differ in their thread count alone, and read best side by side. */
export function isThreadSweep({ name }: { name: string }): boolean {
  return /^threads-\d+$/.test(name);
}

/** The others are shown side by side. */
export function hasOwnTable(workload: Measurement['workloads'][number]): boolean {
  const isCliff = Object.values<string>(CLIFF_GROUPS).includes(workload.group);
  return !isThreadSweep(workload) && !workload.point && !isCliff;
}

export function movesTable(measurement: Measurement): Table | undefined {
  const sweep = measurement.workloads.filter(isThreadSweep);
  if (!sweep[0]) return undefined;
  const moves = (workload: string, allocator: string): string => {
    const result = measurement.results.find(
      (each) => each.workload === workload && each.allocator === allocator,
    );
    return result?.status === 'ok'
      ? formatNumber(result.movesPerThread?.median ?? 0)
      : (result?.status ?? '');
  };
  return withVersionColumn(measurement, {
    title: 'Moves per thread',
    caption: `${sweep[0].description}; a move is a new address, by copy or by remap`,
    head: ['allocator', ...sweep.map(({ name }) => name)],
    wordColumns: [0],
    rows: measurement.allocators.map(({ name }) => ({
      cells: [name, ...sweep.map((workload) => moves(workload.name, name))],
    })),
    notes: [...new Set(sweep.flatMap((workload) => workloadTable(measurement, workload).notes))],
  });
}

/** With its interval, and with one more digit near the goal, so that a miss does not look like a tie. */
export function describeMeasured({ measured, low, high, goal, unit, failed }: Target): string {
  const figures = [measured, low ?? measured, high ?? measured];
  const isCount = failed || (unit === '' && figures.every(Number.isInteger));
  const digits = isCount ? 0 : figures.some((each) => Math.abs(each - goal) < 0.02) ? 3 : 2;
  const [value, from, to] = figures.map((each) => each.toFixed(digits).replace('-', '−'));
  if (low === null) return `${value}${unit} (too few runs)`;
  return `${value}${unit}${from === to ? '' : ` (${from} to ${to})`}`;
}

export function targetsTable(measurement: Measurement): Table | undefined {
  const { targets, settings } = measurement;
  if (targets.length === 0) return undefined;
  const judged = settings.scale === 'full';
  // A failure is a miss at any size.
  const hasVerdicts = judged || targets.some(({ failed }) => failed);
  const failures = targets.flatMap(({ failed = [] }) =>
    failed.map(({ workload, allocator }) => `${workload} under ${allocator}`),
  );
  return {
    title: 'Targets',
    caption: judged
      ? 'with each round scaled to the same speed, and 95% intervals'
      : 'a guide only: they are judged with --full',
    head: ['measure', 'target', 'measured', ...(hasVerdicts ? ['verdict'] : [])],
    wordColumns: [0, 1, 3],
    rows: targets.map((target) => {
      const { name, bound, goal, unit, failed } = target;
      const outcome = judged || failed ? outcomeOf(target) : '';
      return {
        cells: [name, `${bound} ${goal}${unit}`, describeMeasured(target), ...(hasVerdicts ? [outcome] : [])],
        ...(outcome === 'missed' && { tone: 'bad' as const }),
      };
    }),
    notes: [
      ...(failures.length > 0 ? [`Failed: ${[...new Set(failures)].join(', ')}`] : []),
      ...(judged && targets.some(({ awaits = [] }) => awaits.length > 0)
        ? ['Unclear: the interval holds the target, or there is none. A larger --budget gives more rounds.']
        : []),
      describeVersions(measurement),
    ],
  };
}

/** A screen or two, for a measurement that has an overview; undefined for any other. */
export function briefReport(measurement: Measurement): TextReport | undefined {
  const { machine, settings, suite, warnings = [] } = measurement;
  const summaries = [...scaleSummaries(measurement), ...cliffsTables(measurement)];
  const targets = summaries.length > 0 ? targetsTable(measurement) : undefined;
  const tables = [...overviewTables(measurement), ...summaries, ...(targets ? [targets] : [])];
  if (tables.length === 0) return undefined;
  const hugePages = settings.hugePages === false ? 'off' : machine.hugePages;
  const conditions = `Sizes: ${settings.scale}; runs: ${settings.runs}; huge pages: ${hugePages}. For every table, add --details`;
  return { title: suite, conditions: [conditions], warnings, tables };
}

/** Every table, ending with the conclusion. */
export function measurementReport(measurement: Measurement): TextReport {
  const tables = [
    ...measurement.workloads.filter(hasOwnTable).map((each) => workloadTable(measurement, each)),
    ...sweepsOf(measurement).map(({ table }) => table),
    ...countsTables(measurement),
    ...scaleSummaries(measurement),
    ...cliffsTables(measurement),
    ...measurement.workloads.map(({ name }) => stepsTable(measurement, name)),
    movesTable(measurement),
    ...rankingTables(measurement),
    agreementTable(measurement),
    targetsTable(measurement),
    replayVerdictTable(measurement),
    ...overviewTables(measurement),
  ];
  return {
    title: measurement.suite,
    conditions: describeConditions(measurement),
    warnings: measurement.warnings ?? [],
    tables: tables.filter((table) => table !== undefined),
  };
}
