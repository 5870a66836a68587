// The tables of the suites that measure the tools: trace, replay and compare.

import { sum } from 'simple-statistics';
import { agreementTable } from '../../lib/report/rankings.js';
import { formatNumber, formatSize } from '../../lib/units.js';
import {
  type Cell,
  type Figures,
  figure,
  peak,
  type Sheet,
  type Sheets,
  seconds,
  shown,
  table,
} from './sheet.js';

function traceFigures(trace: Sheet): Figures {
  return {
    'trace-work': trace.work(trace.workloads(/^(record|read|scripts)-/)),
    'trace-recording': trace.grid(trace.workloads(/^record-/), seconds),
    'trace-sampling': trace.grid(trace.workloads(/^sample-/), seconds),
    'trace-scripts': trace.grid(trace.workloads(/^scripts-/), seconds),
    'trace-sites': trace.grid(trace.workloads(/^sites-/), seconds),
    'trace-reading': trace.list(trace.workloads(/^read-/)),
    'trace-targets': trace.targets(),
  };
}

/** Best first, by the mean penalty. One that sat a trace out comes last. */
function ranking(replay: Sheet, measure: 'speed' | 'space', detail: Cell): string {
  const traces = replay.workloads();
  const penalty = (allocator: string): number =>
    sum(traces.map((name) => replay.value(name, allocator, figure(`${measure}PenaltyShare`)))) ||
    traces.length;
  const scores: Cell = (result) =>
    ['Penalty', 'Weighted', 'Best', 'Worst']
      .map((score) => formatNumber(Math.round(100 * figure(`${measure}${score}Share`)(result))))
      .join(' / ');
  return replay.list(
    traces,
    (result) => `${scores(result)} (${detail(result)})`,
    replay.allocators(traces).sort((a, b) => penalty(a) - penalty(b)),
  );
}

function replayFigures(replay: Sheet): Figures {
  const traces = replay.workloads();
  const inBuffers = replay
    .allocators(traces)
    .filter((name) => traces.some((each) => replay.value(each, name, figure('smallestHeapBytes')) > 0));
  const { head = [], rows = [] } = agreementTable(replay.measurement) ?? {};
  return {
    'replay-work': replay.work(),
    'replay-speed': ranking(replay, 'speed', shown('meanCallSeconds')),
    'replay-space': ranking(replay, 'space', (result) => formatSize(peak(result))),
    'replay-buffers': replay.grid(traces, shown('smallestHeapBytes'), inBuffers),
    'replay-agreement': table(
      head,
      rows.map(({ cells }) => cells),
    ),
  };
}

export function toolFigures(sheets: Sheets): Figures {
  return {
    ...traceFigures(sheets('trace')),
    ...replayFigures(sheets('replay')),
    'compare-targets': sheets('compare').targets(),
  };
}
