// The page of a user's own command.

import { goalMetric, isTooShort, loadMetrics, type Metric, medianOf, TIME } from '../measure/metrics.js';
import { type Measurement, measuredIn } from '../measure/result.js';
import { barChart } from './charts.js';
import {
  checkTable,
  comparisonReport,
  differencesTable,
  figureTables,
  memoryMetrics,
  searchTables,
  verdictTable,
} from './comparison.js';
import { rssChart, seriesOf } from './html.js';
import { page, section } from './page.js';

export function comparisonHtml(measurement: Measurement): string {
  const stage = measurement.workloads.at(-1)?.name ?? '';
  const bars = (by: Metric): string[] => {
    if (measuredIn(measurement, stage).some((result) => isTooShort(result, by))) return [];
    const values = seriesOf(measurement, stage, (result) => medianOf(result, by));
    return values.length > 0 ? [barChart(`${by.noun}; ${by.better} is better`, values, by.format)] : [];
  };
  const goal = goalMetric(measurement);
  const { speed, load, memory } = figureTables(measurement);
  const shown = memoryMetrics(measurement).filter((by, index) => index === 0 || by === goal);
  const sections = [
    section(differencesTable(measurement)),
    section(checkTable(measurement)),
    ...speed.map((table) => section(table, () => bars(TIME))),
    ...load.map((table) =>
      section(table, () =>
        loadMetrics(measurement)
          .filter(({ label }) => table.head.includes(label))
          .flatMap(bars),
      ),
    ),
    ...memory.map((table) =>
      section(table, () => [
        ...rssChart(measurement, stage, 'Memory over time, in one typical run'),
        ...shown.flatMap(bars),
      ]),
    ),
    ...searchTables(measurement).map((table) => section(table)),
  ];
  return page(comparisonReport(measurement), sections, section(verdictTable(measurement)));
}
