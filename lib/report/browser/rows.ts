// The profile's table, in the page.

import { countIn, describeError, estimateOf, partOf, type Sampling } from '../../trace/estimate.js';
import type { ProfileRow } from '../../trace/profile-result.js';
import { partsOf } from './parts.js';

export interface RowsData {
  rows: ProfileRow[];
  /** The rows of one place are a group, which has some of the names as its callers. */
  callers: { names: string[]; ofGroup: number[][]; groupOfRow: number[] };
  /** Of each moment. */
  events: number[];
  at: number;
  sampling: Sampling;
}

const COLUMNS = {
  type: 'type',
  function: 'function',
  location: 'where',
  size: 'size',
  alignment: 'alignment',
  elementSize: 'element',
  allocations: 'allocations',
  current: 'current',
  peak: 'peak',
  currentBytes: 'current bytes',
  bytesAtPeak: 'bytes at the peak',
  temporary: 'temporary',
  leakedBytes: 'leaked bytes',
} as const;
type Column = keyof typeof COLUMNS;

/** More would make the slider lag. */
const MOST_SHOWN = 200;

const part = partsOf('rows');
const { rows, callers, events, at, sampling }: RowsData = JSON.parse(part('script').textContent ?? '');
const input = (name: string): HTMLInputElement => part(`[name=${name}]`);
const isText = (column: Column): boolean => typeof rows[0]?.[column] === 'string';
const columns = (Object.keys(COLUMNS) as Column[])
  // A sampled trace cannot tell which blocks were temporary.
  .filter((column) => column !== 'temporary' || sampling.sampleBytes === 0)
  .filter(
    (column) =>
      !['type', 'function', 'location', 'alignment', 'elementSize'].includes(column) ||
      rows.some((row) => row[column]),
  );
let order: { column: Column; rising: boolean } = { column: 'bytesAtPeak', rising: false };

function atMoment(row: ProfileRow, moment: number): ProfileRow {
  const [, current = 0, peak = 0, currentBytes = 0] = row.history.findLast(([from]) => from <= moment) ?? [];
  return { ...row, current, peak, currentBytes };
}

/** For a figure of a sampled trace. */
function errorOf(row: ProfileRow, column: Column): string {
  if (column === 'current' || column === 'peak') return describeError(countIn(row, column, sampling));
  if (column === 'currentBytes')
    return describeError(partOf(estimateOf(row, 'bytes', sampling), row[column]));
  const isWeight = column === 'allocations' || column === 'bytesAtPeak' || column === 'leakedBytes';
  return isWeight ? describeError(estimateOf(row, column, sampling)) : '';
}

function compare(a: ProfileRow, b: ProfileRow): number {
  const [first, second] = [a[order.column], b[order.column]];
  const difference = typeof first === 'string' ? first.localeCompare(String(second)) : first - Number(second);
  return order.rising ? difference : -difference;
}

function show(): void {
  const moment = input('moment').valueAsNumber;
  const has = (text: string, filter: 'type' | 'function'): boolean =>
    text.toLowerCase().includes(input(filter).value.trim().toLowerCase());
  const named = callers.names.map((name) => has(name, 'function'));
  const called = callers.ofGroup.map((names) => names.some((name) => named[name]));
  const matches = (row: ProfileRow, index: number): boolean =>
    has(row.type, 'type') &&
    (has(row.function, 'function') || called[callers.groupOfRow[index] ?? 0] === true);
  const chosen = rows
    .filter(matches)
    .map((row) => atMoment(row, moment))
    .sort(compare);
  const body = document.createElement('tbody');
  for (const row of chosen.slice(0, MOST_SHOWN)) {
    const line = body.insertRow();
    for (const column of columns) {
      const text = `${column === 'size' && row.size > 1024 ? '≤ ' : ''}${row[column].toLocaleString('en-US')}`;
      Object.assign(
        line.insertCell(),
        { textContent: [text, errorOf(row, column)].filter(Boolean).join(' ') },
        isText(column) && { className: 'words name', title: text },
      );
    }
  }
  const remark = chosen.every((row) => has(row.function, 'function'))
    ? ''
    : '; one that is shown for a caller has the blocks of its other callers too';
  part('tbody').replaceWith(body);
  part('output').textContent = `after event ${events[moment]?.toLocaleString('en-US')}`;
  part('[role=status]').textContent =
    `${Math.min(chosen.length, MOST_SHOWN)} of ${chosen.length} rows${remark}`;
  for (const [index, heading] of [...part('thead tr').children].entries())
    heading.ariaSort = columns[index] === order.column ? (order.rising ? 'ascending' : 'descending') : null;
}

const headings = part<HTMLTableSectionElement>('thead').insertRow();
for (const column of columns) {
  const heading = headings.appendChild(
    Object.assign(document.createElement('th'), { className: isText(column) ? 'words' : '' }),
  );
  heading.append(Object.assign(document.createElement('button'), { textContent: COLUMNS[column] }));
  heading.onclick = () => {
    order = { column, rising: order.column === column ? !order.rising : isText(column) };
    show();
  };
}
Object.assign(input('moment'), { max: events.length - 1, value: events.indexOf(at) });
part('.controls').addEventListener('input', show);
show();
