import { describeCoverage } from '../trace/coverage.js';
import { otherWarnings } from '../trace/empty.js';
import {
  countIn,
  type Estimate,
  estimated,
  estimateOf,
  exact,
  partOf,
  samplingOf,
  wholeOf,
  withError,
} from '../trace/estimate.js';
import { describePlace } from '../trace/names.js';
import type { Profile, ProfileRow, Weights } from '../trace/profile-result.js';
import { formatCount, formatNumber, formatSize } from '../units.js';
import { leadingLists } from './memory-lists.js';
import { MEANING_OF_ERROR, siteLists } from './site-lists.js';
import type { Table, TextReport } from './table.js';

/** A screenful; the exports have the rest. */
const SHOWN_ROWS = 15;
const SHOWN_NAME = 70;
const [SHOWN_SITES, SHOWN_PROCESSES] = [3, 8];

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

export function totalsTable(profile: Profile): Table {
  const { totals, blocksAtPeak, leaks, sampleBytes, standardErrors } = profile;
  const whole = (measure: keyof Weights): Estimate =>
    estimateOf(wholeOf(profile), measure, samplingOf(profile));
  const blocks = (count: number, standardError: number | undefined, tries = 1): Estimate =>
    standardError === undefined
      ? { ...partOf(whole('allocations'), count), tries }
      : estimated(count, standardError, 0, tries);
  const { tries } = whole('bytesAtPeak');
  const cell = (figure: Estimate | number | undefined, format: (value: number) => string): string =>
    figure === undefined ? '' : withError(typeof figure === 'number' ? exact(figure) : figure, format);
  const row = (name: string, count: Estimate | number | undefined, bytes?: Estimate | number): string[] => [
    name,
    cell(count, formatNumber),
    cell(bytes, formatSize),
  ];
  return table(
    'Totals',
    `${sampleBytes ? 'estimates from ' : ''}${formatCount(totals.events, 'event')} on ${totals.threads} ${totals.threads === 1 ? 'thread' : 'threads'}`,
    ['', 'count', 'bytes'],
    [0],
    [
      row('allocations, reallocations included', whole('allocations'), whole('bytes')),
      row(
        'peak: live when the bytes were highest',
        blocksAtPeak && blocks(blocksAtPeak, standardErrors?.blocksAtPeak, tries),
        whole('bytesAtPeak'),
      ),
      ...(blocksAtPeak === totals.peakBlocks
        ? []
        : [row('most blocks live at once', blocks(totals.peakBlocks, undefined, tries))]),
      row(
        'leaked: never freed',
        blocks(leaks?.blocks ?? totals.leakedBlocks, standardErrors?.leakedBlocks),
        whole('leakedBytes'),
      ),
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

export function sizesTable({ sizes, sampleBytes = 0, snapshot }: Profile): Table {
  return table(
    'Sizes',
    snapshot ? 'of the live blocks' : 'of all allocations',
    ['up to', snapshot ? 'blocks' : 'allocations', 'bytes'],
    [],
    sizes
      .filter(({ count }) => count > 0)
      .map(({ upTo, count, bytes, standardErrors }) => [
        formatSize(upTo),
        withError(
          estimated(count, standardErrors?.count, (sampleBytes * count) / (bytes + count)),
          formatNumber,
        ),
        withError(estimated(bytes, standardErrors?.bytes, sampleBytes), formatSize),
      ]),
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
  const sampling = samplingOf(profile);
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
        ...(['allocations', 'current', 'peak'] as const).map((name) =>
          withError(countIn(row, name, sampling), formatNumber),
        ),
        ...(['bytesAtPeak', 'leakedBytes'] as const).map((measure) =>
          withError(estimateOf(row, measure, sampling), formatSize),
        ),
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

export function adviceTable({ advice, sampleBytes }: Profile, name = (text: string) => text): Table {
  const none = sampleBytes
    ? 'the samples show no sure saving of 64 KiB by a pool, and have no reallocations by which to judge Brug'
    : 'neither a pool nor Brug would save as much as 64 KiB';
  return table(
    'Advice',
    advice.length > 0 ? 'against glibc' : none,
    advice.length > 0 ? ['use', 'saves', 'for', 'because'] : [],
    [0, 2, 3],
    advice.map(({ remedy, savedBytes, standardErrors, subject, detail }) => [
      remedy,
      `${withError(estimated(savedBytes, standardErrors?.savedBytes, 0), formatSize)} ${remedy === 'brug' ? 'of copying' : 'at the peak'}`,
      name(subject),
      detail,
    ]),
  );
}

/** Those that have most at their ends. */
export function processesTable(
  { processes, sampleBytes }: Profile,
  most = SHOWN_PROCESSES,
): Table | undefined {
  if (!processes) return undefined;
  const shown = processes
    .toSorted((a, b) => b.lastBytes - a.lastBytes || b.peakBytes - a.peakBytes)
    .slice(0, most);
  return table(
    'Processes',
    `${shown.length < processes.length ? `${shown.length} of ${processes.length}, ` : ''}each with the blocks that it made itself${sampleBytes ? ', as estimates' : ''}`,
    ['ID', 'allocations', 'peak', 'at its end', 'command'],
    [4],
    shown.map(({ pid, allocations, peakBytes, lastBytes, command }) => [
      `${pid}`,
      formatNumber(allocations),
      ...[peakBytes, lastBytes].map(formatSize),
      cut(command),
    ]),
  );
}

export function profileConditions({ trace, command, sampleBytes, snapshot, processes }: Profile): string[] {
  const count = new Set(processes?.map(({ pid }) => pid)).size;
  return [
    `${snapshot ? 'Snapshot' : 'Trace'}: ${trace}${processes ? `, summed over ${count} ${count === 1 ? 'process' : 'processes'}` : ''}`,
    ...(command ? [`Command: ${command.slice(0, 300)}`] : []),
    ...(sampleBytes
      ? [`Sampled about once in ${formatSize(sampleBytes)}: the figures are estimates, ${MEANING_OF_ERROR}`]
      : []),
    ...(snapshot ? [describeCoverage(snapshot)] : []),
  ];
}

function tablesAround(profile: Profile, lists: Table[]): (Table | undefined)[] {
  if (profile.totals.allocations === 0) return lists;
  if (profile.snapshot) return [...lists, processesTable(profile), sizesTable(profile)];
  return [
    totalsTable(profile),
    ...lists,
    processesTable(profile),
    sizesTable(profile),
    lifetimesTable(profile),
    rowsTable(profile),
    chainsTable(profile, SHOWN_ROWS, cut),
    adviceTable(profile, cut),
  ];
}

export function profileReport(profile: Profile): TextReport {
  const tables = [
    ...leadingLists(profile, SHOWN_SITES),
    ...tablesAround(profile, siteLists(profile, SHOWN_SITES)),
  ];
  return {
    title: 'profile',
    conditions: profileConditions(profile),
    warnings: otherWarnings(profile.warnings),
    tables: tables.filter((each) => each !== undefined),
  };
}
