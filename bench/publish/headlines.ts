// What the README and the guides show.

import { comparisonReport, verdictTable } from '../../lib/report/comparison.js';
import { briefReport } from '../../lib/report/measurement-tables.js';
import type { Table, TextReport } from '../../lib/report/table.js';
import { toTerminal } from '../../lib/report/terminal.js';
import { USUAL_WIDTH } from '../../lib/report/views.js';
import { ANVIL, mimallocOf } from '../suites/anvil-targets.js';
import { GROWING } from '../suites/apps-workloads.js';
import { timedIn } from './anvil-figures.js';
import { bothWays, type Contrast, type Figures, type Sheet, type Sheets, table } from './sheet.js';

const isGrowing = (sheet: Sheet, name: string): boolean =>
  sheet.workloads(new RegExp(`^${GROWING}$`)).includes(name);

/** Buffers that grow give Anvil a lead which would hide how it does on the rest. */
const ROWS: [suite: string, title: string, takes: (sheet: Sheet, workload: string) => boolean][] = [
  ['apps', 'runs of real programs', (sheet, name) => !isGrowing(sheet, name)],
  ['apps', 'more, in which buffers grow', isGrowing],
  ['general', 'general workloads', () => true],
  ['mimalloc-bench', "of mimalloc-bench's", () => true],
];

function againstMimalloc(sheets: Sheets): string {
  const rows = ROWS.map(([suite, title, takes]) => {
    const [on, off] = bothWays(sheets, suite);
    const workloads = timedIn(on).filter((name) => takes(on, name));
    const contrast = (sheet: Sheet, of: Contrast['of']): Contrast => ({
      workloads,
      top: ANVIL,
      bottom: mimallocOf(sheet.measurement).name,
      of,
    });
    return [
      `${workloads.length} ${title}`,
      on.mean(contrast(on, 'time')),
      on.worst(contrast(on, 'time')),
      off.mean(contrast(off, 'time')),
      on.mean(contrast(on, 'memory')),
      on.title(mimallocOf(on.measurement).name),
    ];
  });
  const head = ['Anvil against mimalloc 3', 'Time', 'Worst time', 'Time, huge pages off', 'Peak RSS', 'Peer'];
  return `${table(head, rows)}\n\nLower is better. Brackets hold 95% intervals, and all but the worst are geometric means.`;
}

/** As a terminal has it. */
function screen(report: TextReport): string {
  const text = toTerminal({ ...report, warnings: [] }, { width: USUAL_WIDTH });
  return `\`\`\`text\n${text.replaceAll('\u00a0', ' ').replace(/^\n+/, '')}\`\`\``;
}

export function headlines(sheets: Sheets): Figures {
  const compared = (name: string): TextReport => ({
    ...comparisonReport(sheets(name).measurement),
    conditions: [],
  });
  const verdict = { ...(verdictTable(sheets('example-memory').measurement) as Table), lines: [] };
  return {
    headline: againstMimalloc(sheets),
    'realloc-screen': screen(briefReport(sheets('example-realloc').measurement) as TextReport),
    'memory-verdict': screen({ ...compared('example-memory'), tables: [verdict] }),
    'faster-screen': screen(compared('example-faster')),
    'memory-screen': screen(compared('example-memory')),
  };
}
