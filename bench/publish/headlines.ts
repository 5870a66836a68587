// What the README and the guides show.

import { geometricMean } from 'simple-statistics';
import { comparisonReport, verdictTable } from '../../lib/report/comparison.js';
import { briefReport } from '../../lib/report/measurement-tables.js';
import type { Table, TextReport } from '../../lib/report/table.js';
import { toTerminal } from '../../lib/report/terminal.js';
import { USUAL_WIDTH } from '../../lib/report/views.js';
import { ANVIL, mimallocOf } from '../suites/anvil-targets.js';
import { timedIn } from './anvil-figures.js';
import { MEASURED_APART, machineOf } from './machine.js';
import {
  bothWays,
  type Figures,
  peak,
  type Sheet,
  type Sheets,
  table,
  time,
  times,
  withRange,
} from './sheet.js';

const SUITES = {
  apps: 'runs of real programs',
  general: 'general workloads',
  'mimalloc-bench': "of mimalloc-bench's",
};

function againstMimalloc(sheets: Sheets): string {
  const ratios = (sheet: Sheet, read = time): number[] =>
    sheet.ratios(timedIn(sheet), ANVIL, mimallocOf(sheet.measurement).name, read);
  const rows = Object.entries(SUITES).map(([name, title]) => {
    const [on, off] = bothWays(sheets, name);
    return [
      `${timedIn(on).length} ${title}`,
      withRange(ratios(on)),
      ...[ratios(off), ratios(on, peak)].map((each) => times(geometricMean(each))),
    ];
  });
  const apps = sheets('apps');
  const peer = apps.title(mimallocOf(apps.measurement).name);
  return table([`Anvil against ${peer}`, 'Time: mean, and range', 'With huge pages off', 'Peak RSS'], rows);
}

/** As a terminal has it. */
function screen(report: TextReport): string {
  const text = toTerminal({ ...report, warnings: [] }, { width: USUAL_WIDTH });
  return `\`\`\`text\n${text.replaceAll('\u00a0', ' ').replace(/^\n+/, '')}\`\`\``;
}

export function headlines(sheets: Sheets, all: readonly Sheet[]): Figures {
  const compared = (name: string): TextReport => ({
    ...comparisonReport(sheets(name).measurement),
    conditions: [],
  });
  const verdict = { ...(verdictTable(sheets('example-memory').measurement) as Table), lines: [] };
  return {
    machine: machineOf(all.filter(({ measurement }) => !MEASURED_APART.includes(measurement.suite))),
    headline: againstMimalloc(sheets),
    'realloc-screen': screen(briefReport(sheets('example-realloc').measurement) as TextReport),
    'memory-verdict': screen({ ...compared('example-memory'), tables: [verdict] }),
    'faster-screen': screen(compared('example-faster')),
    'memory-screen': screen(compared('example-memory')),
  };
}
