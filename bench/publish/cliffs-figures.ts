// The tables of the suites that hold Anvil to its promise: cliffs and patterns.

import { CLIFF_GROUPS, PROMISED, standingsOf } from '../../lib/measure/promise.js';
import { cliffsTables } from '../../lib/report/cliffs-tables.js';
import { formatNumber } from '../../lib/units.js';
import { ANVIL } from '../suites/anvil-targets.js';
import { type Figures, type Sheets, seconds, table } from './sheet.js';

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
  const standings = standingsOf(sheet.measurement, ANVIL, CLIFF_GROUPS.drawn);
  const count = (test: (worst: number) => boolean): number =>
    standings.filter(({ worst }) => test(worst)).length;
  const patterns = sheets('patterns');
  return {
    patterns: [patterns.work(), patterns.grid(patterns.workloads(), seconds), patterns.targets()].join(
      '\n\n',
    ),
    cliffs: [...shares, sheet.targets()].join('\n\n'),
    promise:
      `Of ${formatNumber(standings.length)} programs made from seeds, ${formatNumber(count((worst) => worst <= PROMISED))} kept it. ` +
      `${formatNumber(count((worst) => worst > 2))} were past 2×, and the worst ratio was ${standings[0]?.worst.toFixed(1)}×.`,
  };
}
