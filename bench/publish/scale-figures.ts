// The tables of the scale suite.

import { scaleSummaries } from '../../lib/report/scale-tables.js';
import { bothWays, code, type Figures, type Sheet, type Sheets, table } from './sheet.js';

function shapes(sheet: Sheet): string {
  const described = new Map(
    sheet.measurement.workloads.map(({ point, description }) => [code(point?.shape ?? ''), description]),
  );
  return `${sheet.command()}\n\n${table(['Shape', 'Work'], [...described])}`;
}

/** The suite's own short tables, each after its caption. */
function summaries(sheet: Sheet): string[] {
  return scaleSummaries(sheet.measurement).map(({ title, caption, head, rows, notes }) =>
    [
      `**${title}:** ${caption}.`,
      table(
        head.map((name) => sheet.title(name)),
        rows.map(({ cells: [work = '', ...cells] }) => [code(work), ...cells]),
      ),
      ...notes.map((note) => note.replace('*', '\\*')),
    ].join('\n\n'),
  );
}

export function scaleFigures(sheets: Sheets): Figures {
  const [on, off] = bothWays(sheets, 'scale');
  const [workDone = ''] = summaries(off);
  return {
    'scale-work': shapes(on),
    scale: summaries(on).join('\n\n'),
    'scale-off': workDone,
    'scale-targets': on.targets(off),
  };
}
