// The tables of a user's own command.

import { chunk } from 'simple-statistics';
import {
  CPU,
  FAULTS,
  goalMetric,
  isTooShort,
  loadMetrics,
  MEAN,
  type Metric,
  medianOf,
  PEAK,
  PEAK_RSS,
  RESTING,
  TIME,
} from '../measure/metrics.js';
import {
  type Measured,
  type Measurement,
  measuredIn,
  type RssOverTime,
  type Speedup,
} from '../measure/result.js';
import { formatNumber, formatSeconds, formatSize } from '../units.js';
import { absences, describeConditions } from './measurement-tables.js';
import type { Table, TextReport } from './table.js';
import { withVersionColumn } from './versions.js';

type Stage = Measurement['workloads'][number];

const BARS = '▁▂▃▄▅▆▇█';
const TOO_SHORT = 'too short';
const CURVE_WIDTH = 48;
/** More do not fit side by side on a page. */
const MOST_FIGURES = 3;
/** Of outputs that differ: the lines, and the forms of each, that fit on a screen with the verdict. */
const [MOST_LINES, MOST_TEXTS] = [3, 4];

/** The margin is how far the interval reaches towards no change, so a change is clear just where it is the larger. */
export function describeRatio({ value, low, high }: Speedup): string {
  if (value >= 10) return value > 1000 ? '>1000×' : `${Math.round(value)}×`;
  const change = Math.round(100 * (value - 1));
  const spread =
    low === null || high === null
      ? '?'
      : Math.min(Math.abs(Math.round(100 * ((value < 1 ? high : low) - 1)) - change), 999);
  return `${change < 0 ? '−' : '+'}${Math.abs(change)}% ±${spread}`;
}

/** Each figure, and its change from the baseline's. */
export function grid(
  measurement: Measurement,
  stage: Stage,
  metrics: Metric[],
  { withRuns = false } = {},
): Pick<Table, 'head' | 'wordColumns' | 'tiedColumns' | 'rows' | 'endsWithSpare'> {
  const first = withRuns ? ['allocator', 'runs'] : ['allocator'];
  const head = [...first, ...metrics.flatMap(({ label }) => [label, ''])];
  const changes = metrics.map((_, index) => first.length + 2 * index + 1);
  const cellsOf = (result: Measured): string[] => [
    ...(withRuns ? [`${result.seconds.samples.length}`] : []),
    ...metrics.flatMap((by) => {
      if (isTooShort(result, by)) return [TOO_SHORT, ''];
      const ratio = by.ratio(result);
      return [by.of(result) ? by.format(medianOf(result, by)) : '', ratio ? describeRatio(ratio) : ''];
    }),
  ];
  const results = measurement.results.filter(
    ({ workload, status }) => workload === stage.name && (withRuns || status === 'ok'),
  );
  return {
    head,
    wordColumns: [0, ...changes],
    tiedColumns: changes,
    endsWithSpare: true,
    rows: results.map((result) => {
      const cells = [result.allocator, ...(result.status === 'ok' ? cellsOf(result) : ['', result.status])];
      const won = result.allocator === measurement.verdict?.winner && !measurement.check;
      const tone = (result.status === 'failed' && 'bad') || (won && 'good');
      return { cells: head.map((_, column) => cells[column] ?? ''), ...(tone && { tone }) };
    }),
  };
}

/** A result may be from before the whole tree was measured. */
export function memoryMetrics({ results }: Measurement): Metric[] {
  return results.some((result) => result.status === 'ok' && result.peakTreeBytes)
    ? [PEAK, MEAN, RESTING]
    : [PEAK_RSS];
}

function notesOf(measurement: Measurement, stage: Stage): string[] {
  const dropped = measuredIn(measurement, stage.name).filter((result) => result.dropped);
  const behind = (leader: string | undefined): string =>
    `Dropped early, for trailing ${leader ?? 'the leader'} in the rounds that they ran: ${dropped
      .filter(({ droppedBehind }) => droppedBehind === leader)
      .map(({ allocator }) => allocator)
      .join(', ')}`;
  return [
    ...[...new Set(dropped.map(({ droppedBehind }) => droppedBehind))].map(behind),
    ...absences(measurement.results.filter(({ workload }) => workload === stage.name)),
  ];
}

/** One table for each stage of a search but the last. */
export function searchTables(measurement: Measurement): Table[] {
  const [peak = PEAK] = memoryMetrics(measurement);
  const goal = goalMetric(measurement);
  const metrics = [goal, goal === TIME ? peak : TIME];
  return measurement.workloads.slice(0, -1).map((stage) =>
    withVersionColumn(measurement, {
      title: stage.name,
      caption: `a stage of the search, ${stage.group}`,
      ...grid(measurement, stage, metrics, { withRuns: true }),
      notes: notesOf(measurement, stage),
    }),
  );
}

/** Those of the last stage, which is the only one of a comparison. */
export function figureTables(measurement: Measurement): Record<'speed' | 'load' | 'memory', Table[]> {
  const stage = measurement.workloads.at(-1);
  if (!stage) return { speed: [], load: [], memory: [] };
  const { load, rest } = measurement.settings;
  const shortness = (metrics: Metric[]): string[] =>
    measuredIn(measurement, stage.name).some((result) => metrics.some((by) => isTooShort(result, by)))
      ? [`"${TOO_SHORT}": the runs ended before samples could give that figure. Give the command more work.`]
      : [];
  const tables = (title: string, caption: string, metrics: Metric[]): Table[] =>
    measuredIn(measurement, stage.name).length > 0
      ? [
          withVersionColumn(measurement, {
            title,
            caption,
            ...grid(measurement, stage, metrics),
            notes: shortness(metrics),
          }),
        ]
      : [];
  const memory = memoryMetrics(measurement);
  const unlessGone = load ? '' : ', or at the end if nothing is left';
  const resting =
    typeof rest === 'number' ? `after ${formatSeconds(rest)} of rest${unlessGone}` : 'at the end';
  const speed = withVersionColumn(measurement, {
    title: `${stage.name} (${stage.group})`,
    caption: stage.description,
    ...grid(measurement, stage, [TIME, CPU, FAULTS], { withRuns: true }),
    notes: [
      ...(load ? ["The time is the load's; the other figures are the server's."] : []),
      ...notesOf(measurement, stage),
    ],
  });
  return {
    speed: [speed],
    load: chunk(loadMetrics(measurement), MOST_FIGURES).flatMap((figures) =>
      tables('Load', figures.map(({ label, better }) => `${better} ${label} is better`).join('; '), figures),
    ),
    memory: tables(
      'Memory',
      memory.includes(PEAK_RSS) ? 'of the largest process' : `of all its processes; resting is ${resting}`,
      memory,
    ),
  };
}

const lengthOf = ({ stepSeconds, bytes }: RssOverTime): number => stepSeconds * (bytes.length - 1);

/** A row of bars for each allocator, all on the same scales. */
function curvesTable(measurement: Measurement): Table | undefined {
  const curves = measuredIn(measurement, measurement.workloads.at(-1)?.name ?? '').flatMap(
    ({ allocator, rssOverTime }) => (rssOverTime ? { allocator, ...rssOverTime } : []),
  );
  if (curves.length === 0) return undefined;
  const seconds = Math.max(...curves.map(lengthOf));
  const most = Math.max(...curves.flatMap(({ bytes }) => bytes), 1);
  const bars = (curve: RssOverTime): string => {
    const stepsInBar = seconds / CURVE_WIDTH / curve.stepSeconds;
    return Array.from(
      { length: Math.max(Math.round((CURVE_WIDTH * lengthOf(curve)) / seconds), 1) },
      (_, bar) => {
        const bytes = Math.max(
          ...curve.bytes.slice(Math.floor(bar * stepsInBar), Math.floor((bar + 1) * stepsInBar) + 1),
          0,
        );
        return BARS[Math.max(Math.ceil((BARS.length * bytes) / most) - 1, 0)];
      },
    ).join('');
  };
  return {
    title: 'Memory over time',
    caption: `one typical run of each; a full bar is ${formatSize(most)}`,
    head: ['allocator', `0${formatSeconds(seconds).padStart(CURVE_WIDTH - 1, '\u00a0')}`],
    wordColumns: [0, 1],
    rows: curves.map((curve) => ({ cells: [curve.allocator, bars(curve)] })),
    notes: [],
  };
}

export function checkTable(measurement: Measurement): Table | undefined {
  const { check } = measurement;
  const metrics = [...loadMetrics(measurement), TIME, PEAK, MEAN, RESTING, PEAK_RSS];
  return (
    check && {
      title: 'Check',
      caption: `against the result of ${check.storedDate.slice(0, 10)}, with a tolerance of ${check.tolerancePercent}%`,
      head: ['allocator', 'figure', 'stored', 'now', '', 'verdict'],
      wordColumns: [0, 1, 4, 5],
      tiedColumns: [4],
      rows: check.rows.map(({ allocator, figure, stored, now, ratio, regressed }) => {
        const { label = figure, format = formatNumber } = metrics.find(({ key }) => key === figure) ?? {};
        const cells = [
          allocator,
          label,
          format(stored),
          format(now),
          describeRatio(ratio),
          regressed ? 'regressed' : 'passed',
        ];
        return { cells, ...(regressed && { tone: 'bad' as const }) };
      }),
      notes: [],
    }
  );
}

/** The lines on which allocators failed, each under the baseline's. Those that printed the same share a row. */
export function differencesTable({ verdict, baseline }: Measurement): Table | undefined {
  const lines = (verdict?.differences ?? []).flatMap(({ allocator, lines }) =>
    lines.map((line) => ({ allocator, ...line })),
  );
  const numbers = [...new Set(lines.map(({ line }) => line))].sort((a, b) => a - b).slice(0, MOST_LINES);
  const noteOf = (number: number): string => {
    const here = lines.filter(({ line }) => line === number);
    const texts = [...new Set(here.map(({ found }) => found))];
    const shown = texts.slice(0, MOST_TEXTS).map((text) => {
      const names = here.filter(({ found }) => found === text).map(({ allocator }) => allocator);
      return `  ${text ?? 'missing'} under ${names.join(', ')}`;
    });
    return [
      `Line ${number}:`,
      `  ${here[0]?.expected ?? 'missing'} under ${baseline}`,
      ...shown,
      ...(texts.length > shown.length ? [`  and ${texts.length - shown.length} more`] : []),
    ].join('\n');
  };
  return numbers.length === 0
    ? undefined
    : {
        title: 'Output',
        caption: 'the first lines that differ',
        head: [],
        wordColumns: [],
        rows: [],
        notes: numbers.map(noteOf),
        alignedNotes: true,
      };
}

export function verdictTable({ verdict }: Measurement): Table | undefined {
  return (
    verdict && {
      title: 'Verdict',
      caption: verdict.text,
      head: [],
      wordColumns: [],
      rows: [],
      notes: [],
      ...(verdict.deploy.length > 0 && { lines: verdict.deploy }),
    }
  );
}

/** Every table, ending with the verdict. */
export function comparisonReport(measurement: Measurement): TextReport {
  const { speed, load, memory } = figureTables(measurement);
  const tables = [
    ...searchTables(measurement),
    ...speed,
    ...load,
    ...memory,
    curvesTable(measurement),
    checkTable(measurement),
    differencesTable(measurement),
    verdictTable(measurement),
  ];
  return {
    title: measurement.suite,
    conditions: describeConditions(measurement),
    warnings: measurement.warnings ?? [],
    tables: tables.filter((table) => table !== undefined),
  };
}
