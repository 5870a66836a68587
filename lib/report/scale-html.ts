import type { Measurement } from '../measure/result.js';
import { type ScaleRow, Scaling } from '../measure/scaling.js';
import { formatCount, formatSize } from '../units.js';
import { threadsChart } from './charts.js';
import { section } from './page.js';
import { countsTables, distinct, sweepsOf, timedAllocators } from './scale-tables.js';

/** One for each size. */
function sweepCharts(measurement: Measurement, rows: readonly ScaleRow[]): string[] {
  const scaling = new Scaling(measurement);
  return distinct(rows, ({ bytes }) => bytes).map((bytes) => {
    const points = rows.filter((row) => row.bytes === bytes);
    const lines = timedAllocators(measurement).map((name, colour) => ({
      name,
      colour,
      values: points.map((row) => scaling.rate(row, name) / 1e6 || null),
    }));
    return threadsChart(
      `${formatSize(bytes)} on ${formatCount(measurement.machine.cores, 'core')}: million calls a second`,
      lines,
      points.map(({ threads }) => threads),
    );
  });
}

/** Work done against threads for each shape, and then the counts; nothing for another suite. */
export function scaleSections(measurement: Measurement): string[] {
  return [
    ...sweepsOf(measurement).map(({ rows, table }) => section(table, () => sweepCharts(measurement, rows))),
    ...countsTables(measurement).map((table) => section(table)),
  ];
}
