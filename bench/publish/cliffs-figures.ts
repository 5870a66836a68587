// The tables of the cliffs suite.

import { cliffsTables } from '../../lib/report/cliffs-tables.js';
import { type Figures, type Sheets, table } from './sheet.js';

export function cliffsFigures(sheets: Sheets): Figures {
  const sheet = sheets('cliffs');
  const [first] = sheet.measurement.workloads;
  const shares = cliffsTables(sheet.measurement)
    .slice(0, 1)
    .flatMap(({ title, caption, head, rows }) => [
      `**${title}:** ${caption}. The first is \`${first?.name}\`.`,
      table(
        head,
        rows.map(({ cells: [allocator = '', ...cells] }) => [sheet.title(allocator), ...cells]),
      ),
    ]);
  return { cliffs: [...shares, sheet.targets()].join('\n\n') };
}
