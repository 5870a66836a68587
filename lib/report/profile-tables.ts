import { describePlace } from '../trace/names.js';
import type { Profile, ProfileRow } from '../trace/profile-result.js';
import { formatNumber, formatSize } from '../units.js';
import { siteLists } from './site-lists.js';
import type { Table, TextReport } from './table.js';

/** A screenful; the exports have the rest. */
const SHOWN_ROWS = 15;
const SHOWN_NAME = 70;
const SHOWN_SITES = 3;

const cut = (name: string): string => (name.length > SHOWN_NAME ? `${name.slice(0, SHOWN_NAME - 1)}…` : name);

function table(
  title: string,
  caption: string,
  head: string[],
  wordColumns: number[],
  rows: string[][],
  notes: string[] = [],
): Table {
  return { title, caption, head, wordColumns, rows: rows.map((cells) => ({ cells })), notes, unbroken: true };
}

function describeSize({ size }: Pick<ProfileRow, 'size'>): string {
  return size > 1024 ? `≤ ${formatSize(size)}` : `${size} B`;
}

export function totalsTable({ totals, blocksAtPeak, leaks, sampleBytes }: Profile): Table {
  const row = (name: string, count: number | undefined, bytes?: number): string[] => [
    name,
    count === undefined ? '' : formatNumber(count),
    bytes === undefined ? '' : formatSize(bytes),
  ];
  return table(
    'Totals',
    `${sampleBytes ? 'estimates from ' : ''}${formatNumber(totals.events)} ${totals.events === 1 ? 'event' : 'events'} on ${totals.threads} ${totals.threads === 1 ? 'thread' : 'threads'}`,
    ['', 'count', 'bytes'],
    [0],
    [
      row('allocations, reallocations included', totals.allocations, totals.bytesAllocated),
      row('peak: live when the bytes were highest', blocksAtPeak, totals.peakBytes),
      ...(blocksAtPeak === totals.peakBlocks ? [] : [row('most blocks live at once', totals.peakBlocks)]),
      row('leaked: never freed', leaks?.blocks ?? totals.leakedBlocks, leaks?.bytes ?? totals.leakedBytes),
      ...(sampleBytes
        ? []
        : [
            row('temporary: freed before the next allocation', totals.temporaryAllocations),
            row('reallocations, and what they copied', totals.reallocations, totals.bytesCopied),
          ]),
      ...(totals.accesses > 0 ? [row('accesses', totals.accesses)] : []),
      ...(totals.unknownFrees > 0 ? [row('frees of blocks from before the trace', totals.unknownFrees)] : []),
    ],
  );
}

function sizesTable({ sizes }: Profile): Table {
  return table(
    'Sizes',
    'of all allocations',
    ['up to', 'allocations', 'bytes'],
    [],
    sizes
      .filter(({ count }) => count > 0)
      .map(({ upTo, count, bytes }) => [formatSize(upTo), formatNumber(count), formatSize(bytes)]),
  );
}

function lifetimesTable({ lifetimes, sampleBytes }: Profile): Table | undefined {
  if (sampleBytes) return undefined;
  return table(
    'Lifetimes',
    'of freed blocks, in events',
    ['up to', 'blocks'],
    [],
    lifetimes
      .filter(({ count }) => count > 0)
      .map(({ upTo, count }) => [formatNumber(upTo), formatNumber(count)]),
  );
}

export function omissions({ rows, omittedRows }: Profile): string[] {
  return [
    ...(omittedRows > 0
      ? [`${formatNumber(omittedRows)} smaller rows are left out of every view, and counted in the totals.`]
      : []),
    ...(rows.length === 0 || rows.some((row) => row.function)
      ? []
      : ['Record with --stacks to see functions.']),
    ...(rows.some((row) => row.type) ? [] : ['Build with `heapsmith flags --debug` to see types.']),
  ];
}

function rowsTable(profile: Profile): Table {
  const { rows, at } = profile;
  const names = [(row: ProfileRow) => row.type, describePlace]
    .map((name, index) => ({ name, label: ['type', 'function'][index] ?? '' }))
    .filter(({ name }) => rows.some(name));
  return table(
    'By type, size and function',
    `the ${Math.min(rows.length, SHOWN_ROWS)} largest of ${formatNumber(rows.length)}; "current" counts blocks after event ${formatNumber(at)}, and "peak" is the row's own most by then`,
    ['size', 'allocations', 'current', 'peak', 'at the peak', 'leaked', ...names.map(({ label }) => label)],
    [6, 7],
    rows
      .slice(0, SHOWN_ROWS)
      .map((row) => [
        describeSize(row),
        ...[row.allocations, row.current, row.peak].map(formatNumber),
        ...[row.bytesAtPeak, row.leakedBytes].map(formatSize),
        ...names.map(({ name }) => cut(name(row))),
      ]),
    omissions(profile),
  );
}

export function chainsTable(
  { reallocChains }: Profile,
  most = Infinity,
  name = (text: string) => text,
): Table | undefined {
  if (reallocChains.length === 0) return undefined;
  return table(
    'Realloc chains',
    'a chain is one block, resized again and again',
    ['chains', 'reallocations', 'longest', 'largest', 'copied', 'function'],
    [5],
    reallocChains
      .slice(0, most)
      .map((each) => [
        ...[each.chains, each.reallocations, each.longest].map(formatNumber),
        ...[each.largestBytes, each.bytesCopied].map(formatSize),
        name(describePlace(each)),
      ]),
  );
}

export function adviceTable({ advice }: Profile, name = (text: string) => text): Table {
  return table(
    'Advice',
    advice.length > 0 ? 'against glibc' : 'neither a pool nor Brug would save as much as 64 KiB',
    advice.length > 0 ? ['use', 'saves', 'for', 'because'] : [],
    [0, 2, 3],
    advice.map(({ remedy, savedBytes, subject, detail }) => [
      remedy,
      `${formatSize(savedBytes)} ${remedy === 'brug' ? 'of copying' : 'at the peak'}`,
      name(subject),
      detail,
    ]),
  );
}

export function profileConditions({ trace, command, sampleBytes }: Profile): string[] {
  return [
    `Trace: ${trace}`,
    ...(command ? [`Command: ${command.slice(0, 300)}`] : []),
    ...(sampleBytes ? [`Sampled about once in ${formatSize(sampleBytes)}: the figures are estimates`] : []),
  ];
}

export function profileReport(profile: Profile): TextReport {
  const tables = [
    totalsTable(profile),
    ...siteLists(profile, SHOWN_SITES),
    sizesTable(profile),
    lifetimesTable(profile),
    rowsTable(profile),
    chainsTable(profile, SHOWN_ROWS, cut),
    adviceTable(profile, cut),
  ];
  return {
    title: 'profile',
    conditions: profileConditions(profile),
    warnings: profile.warnings,
    tables: tables.filter((each) => each !== undefined),
  };
}
