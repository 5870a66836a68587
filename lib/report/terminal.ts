import TextTable from 'cli-table3';
import picocolors from 'picocolors';
import { sum } from 'simple-statistics';
import stringWidth from 'string-width';
import type { Table, TextReport } from './table.js';
import { wrapped, wrappedCommand } from './wrapping.js';

type Colours = ReturnType<typeof picocolors.createColors>;

const BORDERS = [
  'top',
  'bottom',
  'left',
  'right',
  'mid',
  'top-mid',
  'top-left',
  'top-right',
  'bottom-mid',
  'bottom-left',
  'bottom-right',
  'left-mid',
  'mid-mid',
  'right-mid',
  'middle',
];

/** A path or a stored result must not be able to steer the terminal. */
function printable(text: string): string {
  return text.replace(/\p{Cc}/gu, '?');
}

const PADDING = 2;
/** Names are wrapped to this, or to their longest word, before a table is split. */
const LEAST_NAME_WIDTH = 20;
/** Sets a name's further lines apart from the next row. */
const HANG = ' ';

/** The width of the names, and the other columns in as few parts as fit beside those. */
function layoutOf(table: Table, width: number): { names: number; parts: number[][] } {
  const { head, rows, tiedColumns = [], endsWithSpare } = table;
  const widths = head.map((title, column) =>
    Math.max(
      ...[title, ...rows.map(({ cells }) => cells[column] ?? '')].map((cell) => stringWidth(printable(cell))),
    ),
  );
  const widthOf = (columns: number[]): number =>
    sum(columns.map((column) => PADDING + (widths[column] ?? 0)));
  const all = [...head.keys()].slice(1);
  const columns = endsWithSpare && widthOf([0, ...all]) > width ? all.slice(0, -1) : all;
  const words = rows.flatMap(({ cells: [name = ''] }) => printable(name).split(' '));
  const withTied = (column: number): number[] =>
    tiedColumns.includes(column + 1) ? [column, column + 1] : [column];
  const room = width - PADDING - Math.max(0, ...columns.map((column) => widthOf(withTied(column))));
  const least = Math.max(
    LEAST_NAME_WIDTH,
    ...words.map((word) => Math.min(stringWidth(word) + HANG.length, room)),
  );
  const names = Math.min(widths[0] ?? 0, Math.max(width - PADDING - widthOf(columns), least));
  const parts: number[][] = [];
  for (const column of columns) {
    const last = parts.at(-1);
    if (
      last &&
      (tiedColumns.includes(column) || PADDING + names + widthOf([...last, ...withTied(column)]) <= width)
    )
      last.push(column);
    else parts.push([column]);
  }
  return { names, parts: parts.length > 0 ? parts : [[]] };
}

function hanging(name: string, width: number): string {
  return stringWidth(name) <= width ? name : wrapped(name, width - HANG.length).replaceAll('\n', `\n${HANG}`);
}

function grid(table: Table, columns: number[], names: number, colours: Colours): string {
  const text = new TextTable({
    chars: Object.fromEntries(BORDERS.map((border) => [border, ''])),
    style: { 'padding-left': PADDING, 'padding-right': 0, head: [], border: [] },
    colAligns: [0, ...columns].map((column) => (table.wordColumns.includes(column) ? 'left' : 'right')),
  });
  const row = (cells: string[], paint: (text: string) => string): string[] =>
    [
      hanging(printable(cells[0] ?? ''), names),
      ...columns.map((column) => printable(cells[column] ?? '')),
    ].map((cell) => cell.replace(/.+/g, (line) => paint(line)));
  const tones = { good: colours.green, bad: colours.red };
  text.push(
    row(table.head, colours.dim),
    ...table.rows.map(({ cells, tone }) => row(cells, tone ? tones[tone] : String)),
  );
  return text.toString().replace(/ +$/gm, '');
}

function render(table: Table, colours: Colours, width: number): string {
  const { names, parts } = layoutOf(table, table.unbroken ? Infinity : width);
  const title = printable(table.title);
  const heading = wrapped(`${title}: ${printable(table.caption)}`, width);
  return [
    heading.startsWith(title) ? colours.bold(title) + heading.slice(title.length) : heading,
    ...(table.head.length > 0
      ? [parts.map((columns) => grid(table, columns, names, colours)).join('\n\n')]
      : []),
    ...(table.lines ?? []).map((line) => wrappedCommand(line.replace(/[^\t\n]+/g, printable), width, '  ')),
    ...table.notes.flatMap((note) => note.split('\n')).map((line) => wrapped(`  ${printable(line)}`, width)),
  ].join('\n');
}

export function toTerminal(
  { conditions, warnings, tables }: TextReport,
  { colour = false, width = Infinity } = {},
): string {
  const colours = picocolors.createColors(colour);
  const top = [
    ...conditions.map((line) => wrapped(printable(line), width)),
    ...warnings.map((warning) => colours.yellow(wrapped(printable(`Warning: ${warning}`), width))),
  ];
  return `${[top.join('\n'), ...tables.map((table) => render(table, colours, width))].join('\n\n')}\n`;
}
