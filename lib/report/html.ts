import { type Measured, type Measurement, measuredIn, namesIn } from '../measure/result.js';
import { describeFigure, formatNumber, formatSeconds, formatSize } from '../units.js';
import type { MapsData } from './browser/maps.js';
import { barChart, lineChart, type Series, timeChart } from './charts.js';
import { cliffsSections } from './cliffs-html.js';
import { overviewTables } from './growth-overview.js';
import {
  hasOwnTable,
  isThreadSweep,
  measurementReport,
  movesTable,
  stepsTable,
  targetsTable,
  workloadTable,
} from './measurement-tables.js';
import { page, section, titled, widget } from './page.js';
import { agreementTable, rankingTables, replayVerdictTable } from './rankings.js';
import { scaleSections } from './scale-html.js';
import { scaleSummaries } from './scale-tables.js';

const MAP_CONTROLS = `<div class="controls"><button>Play</button><label class="wide">Moment <input type="range" min="0"></label>
<output></output></div><p class="key"></p><div class="maps"></div>`;

export function seriesOf<Values>(
  measurement: Measurement,
  workload: string,
  values: (result: Measured) => Values,
): Series<Values>[] {
  return measuredIn(measurement, workload).map((result) => ({
    name: result.allocator,
    colour: measurement.allocators.findIndex(({ name }) => name === result.allocator),
    values: values(result),
  }));
}

function seriesChart(measurement: Measurement, workload: string, name: string): string {
  const { label, format } = describeFigure(name);
  const lines = seriesOf(measurement, workload, ({ series }) => series?.[name] ?? []).filter(
    ({ values }) => values.length > 0,
  );
  const steps = Math.max(...lines.map(({ values }) => values.length), 2);
  const categories = Array.from({ length: steps }, (_, step) => `${Math.round((100 * step) / (steps - 1))}%`);
  return lineChart(`Through the run: ${label}`, lines, { categories, scale: 'value', format });
}

export function rssChart(
  measurement: Measurement,
  workload: string,
  title = `RSS over time: ${workload}`,
  draw = timeChart,
): string[] {
  const lines = seriesOf(
    measurement,
    workload,
    ({ rssOverTime: rss }) =>
      rss?.bytes.map((bytes, step): [number, number] => [step * rss.stepSeconds, bytes]) ?? [],
  ).filter(({ values }) => values.length > 0);
  return lines.length > 0 ? [draw(title, lines)] : [];
}

function workloadCharts(
  measurement: Measurement,
  { name: workload, untimed }: Measurement['workloads'][number],
): string[] {
  if (measuredIn(measurement, workload).length === 0) return [];
  const times = seriesOf(measurement, workload, (result) => result.seconds.median);
  return [
    ...rssChart(measurement, workload),
    ...(untimed ? [] : [barChart('Whole time', times, formatSeconds)]),
    barChart(
      'Peak RSS',
      seriesOf(measurement, workload, (result) => result.peakRssBytes.median),
      formatSize,
    ),
    ...namesIn(measuredIn(measurement, workload), 'series').map((name) =>
      seriesChart(measurement, workload, name),
    ),
  ];
}

function stepsChart(measurement: Measurement, workload: string): string[] {
  const sizes = measuredIn(measurement, workload)[0]?.steps?.map(({ bytes }) => bytes) ?? [];
  const lines = seriesOf(measurement, workload, ({ steps }) =>
    sizes.map((size) => steps?.find(({ bytes }) => bytes === size)?.seconds ?? null),
  );
  const axes = { categories: sizes.map(formatSize), scale: 'log', format: formatSeconds } as const;
  return [lineChart('Time to grow to each size and fill it', lines, axes)];
}

function movesChart(measurement: Measurement): string[] {
  const categories = measurement.workloads.filter(isThreadSweep).map(({ name }) => name);
  const lines = measurement.allocators.map(({ name }, colour) => ({
    name,
    colour,
    values: categories.map(
      (workload) =>
        measuredIn(measurement, workload).find(({ allocator }) => allocator === name)?.movesPerThread
          ?.median ?? null,
    ),
  }));
  return [lineChart('Moves per thread', lines, { categories, scale: 'value', format: formatNumber })];
}

function heapMaps({ results, workloads }: Measurement): string {
  const label = ({ allocator, workload }: Measured): string =>
    workloads.length > 1 ? `${allocator}, ${workload}` : allocator;
  const maps: MapsData = results.flatMap((result) =>
    result.status === 'ok' && result.heapMap ? { allocator: label(result), frames: result.heapMap } : [],
  );
  const caption = 'each buffer, row by row; a cell shows what it mostly holds, or any locked block';
  return maps.length > 0 ? titled('Heap maps', caption, widget('maps', maps, MAP_CONTROLS)) : '';
}

/** One page that needs no other file. */
export function toHtml(measurement: Measurement): string {
  const { workloads } = measurement;
  const [overview, verdict] = overviewTables(measurement);
  const sections = [
    section(overview),
    section(targetsTable(measurement)),
    section(agreementTable(measurement)),
    ...scaleSummaries(measurement).map((table) => section(table)),
    ...scaleSections(measurement),
    ...cliffsSections(measurement),
    ...workloads
      .filter(hasOwnTable)
      .map((workload) =>
        section(workloadTable(measurement, workload), () => workloadCharts(measurement, workload)),
      ),
    ...workloads.map(({ name }) =>
      section(stepsTable(measurement, name), () => stepsChart(measurement, name)),
    ),
    section(movesTable(measurement), () => movesChart(measurement)),
    ...rankingTables(measurement).map((table) => section(table)),
    heapMaps(measurement),
  ];
  return page(measurementReport(measurement), sections, section(verdict ?? replayVerdictTable(measurement)));
}
