// What `tune` found, on one screen.

import { asCost, goalMetric, type Metric, TIME } from '../measure/metrics.js';
import { type Measured, type Measurement, measuredIn } from '../measure/result.js';
import { formatCount } from '../units.js';
import { describeRatio, differencesTable, grid, memoryMetrics, verdictTable } from './comparison.js';
import { absences } from './measurement-tables.js';
import type { Table, TextReport } from './table.js';

/** More would take the verdict off the screen. */
const MOST_LEADERS = 4;

/** Each stage has its own runs of the default, so only the changes can stand side by side. */
function leadersTable(
  measurement: Measurement,
  metrics: Metric[],
  searched: readonly string[],
  chosen: readonly string[],
): Table | undefined {
  const [goal = TIME] = metrics;
  const latest = new Map(
    measurement.results
      .filter(({ workload, allocator }) => searched.includes(workload) && allocator !== measurement.baseline)
      .filter(({ status }) => status !== 'skipped')
      .map((result) => [result.allocator, result]),
  );
  const cost = (result: Measured): number =>
    asCost(goal.ratio(result)?.value ?? Number.NaN, goal) || Infinity;
  const ranked = [...latest.values()]
    .filter((result) => result.status === 'ok')
    .sort(
      (a, b) =>
        Number(chosen.includes(b.allocator)) - Number(chosen.includes(a.allocator)) || cost(a) - cost(b),
    );
  const failed = latest.size - ranked.length;
  const missing = measurement.allocators.flatMap(({ name, version }) => (version === null ? name : []));
  if (latest.size === 0) return undefined;
  return {
    title: 'Search',
    caption: `its choice, and the best by the goal alone, of ${formatCount(latest.size, 'candidate')}`,
    head: ['candidate', ...metrics.map(({ label }) => label)],
    wordColumns: [0],
    rows: ranked.slice(0, MOST_LEADERS).map((result) => ({
      cells: [
        result.allocator,
        ...metrics.map((by) => {
          const ratio = by.ratio(result);
          return ratio ? describeRatio(ratio).replace(' ±?', '') : '';
        }),
      ],
    })),
    notes: [
      ...(failed > 0 ? [`${failed} failed`] : []),
      ...(missing.length > 0 ? [`Not installed: ${missing.join(', ')}`] : []),
    ],
  };
}

/** Undefined for any other measurement. */
export function searchSummary(measurement: Measurement): TextReport | undefined {
  const { suite, settings, workloads, warnings = [] } = measurement;
  if (suite !== 'tune') return undefined;
  const [peak = TIME] = memoryMetrics(measurement);
  const metrics = [...new Set([goalMetric(measurement), TIME, peak])];
  const confirmation = workloads.find(({ name }) => name === 'confirmation');
  const searched = workloads.filter((stage) => stage !== confirmation).map(({ name }) => name);
  const tables = [
    leadersTable(
      measurement,
      metrics,
      searched,
      measuredIn(measurement, 'confirmation').map(({ allocator }) => allocator),
    ),
    confirmation && {
      title: 'Confirmation',
      caption: 'fresh runs; a change within its ± may be luck',
      ...grid(measurement, confirmation, metrics),
      endsWithSpare: false,
      notes: absences(measurement.results.filter(({ workload }) => workload === confirmation.name)),
    },
    differencesTable(measurement),
    verdictTable(measurement),
  ];
  return {
    title: suite,
    conditions: [`Goal: ${settings.goal}; budget: ${settings.budget} s. For every table, add --details`],
    warnings,
    tables: tables.filter((table) => table !== undefined),
  };
}
