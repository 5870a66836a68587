// The tables of the suites that hold Anvil to its promise: cliffs and patterns.

import { CLIFF_GROUPS, PROMISED, standingsOf } from '../../lib/measure/promise.js';
import { cliffsTables } from '../../lib/report/cliffs-tables.js';
import { formatNumber } from '../../lib/units.js';
import { ANVIL } from '../suites/anvil-targets.js';
import { bothWays, type Figures, type Sheet, type Sheets, seconds, table } from './sheet.js';

function shares(sheet: Sheet, more = ''): string[] {
  const [first] = sheet.measurement.workloads;
  return cliffsTables(sheet.measurement)
    .slice(0, 1)
    .flatMap(({ title, caption, head, rows }) => [
      `**${title}${more}:** ${caption}. The first is \`${first?.name}\`.`,
      table(
        head,
        rows.map(({ cells: [allocator = '', ...cells] }) => [sheet.title(allocator), ...cells]),
      ),
    ]);
}

function summary({ measurement }: Sheet): string {
  const ratios = standingsOf(measurement, ANVIL, CLIFF_GROUPS.drawn).map(({ worst }) => worst);
  const count = (test: (worst: number) => boolean): string => formatNumber(ratios.filter(test).length);
  return (
    `${count((worst) => worst <= PROMISED)} of ${formatNumber(ratios.length)} kept it, ` +
    `${count((worst) => worst > 2)} were past 2×, and the worst ratio was ${ratios[0]?.toFixed(1)}×`
  );
}

export function cliffsFigures(sheets: Sheets): Figures {
  const [on, off] = bothWays(sheets, 'cliffs');
  const patterns = sheets('patterns');
  return {
    patterns: [patterns.work(), patterns.grid(patterns.workloads(), seconds), patterns.targets()].join(
      '\n\n',
    ),
    cliffs: [...shares(on), ...shares(off, ', with huge pages off'), on.targets(off)].join('\n\n'),
    promise: `Of programs made from seeds, ${summary(on)}. With huge pages off, ${summary(off)}.`,
  };
}
