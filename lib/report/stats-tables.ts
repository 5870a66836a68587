// One screen that answers why RSS is as high as it is.

import { sum } from 'simple-statistics';
import { describeHelper, nextSteps } from '../inspect/advice.js';
import type { AnvilStats, ProcessStats, SizeClass } from '../inspect/stats-result.js';
import { formatCount, formatNumber, formatSize } from '../units.js';
import { remarksOf } from './entries.js';
import type { Table, TextReport } from './table.js';

const [SHOWN_HOLDERS, SHOWN_WASTERS, SHOWN_PROCESSES] = [3, 2, 10];
const BAR_WIDTH = 25;

function table(title: string, caption: string, head: string[], rows: string[][], wordColumns = [0]): Table {
  return { title, caption, head, wordColumns, rows: rows.map((cells) => ({ cells })), notes: [] };
}

const outsideOf = ({ resident }: ProcessStats): number =>
  resident.fileBytes + resident.sharedBytes + resident.otherBytes;

function partsTable(all: readonly ProcessStats[]): Table {
  const total = (read: (stats: ProcessStats) => number): number => sum(all.map(read));
  const part = (name: keyof ProcessStats['resident']): number => total(({ resident }) => resident[name]);
  const [rss, swap] = [total(({ rssBytes }) => rssBytes), total(({ swapBytes }) => swapBytes)];
  const parts: [string, number][] = [
    ['live blocks', part('liveBytes')],
    ['gaps between them', part('gapBytes')],
    ["threads' caches", part('cacheBytes')],
    ['kept warm for later blocks', part('warmBytes')],
    ["the heap's own records", part('recordBytes')],
    ['not the heap: stacks, mmap', part('otherBytes')],
    ['not the heap: files, shared', part('fileBytes') + part('sharedBytes')],
  ];
  const caption = [
    formatSize(rss),
    ...(all.length > 1 ? ['with what they share counted for each'] : []),
    ...(swap > 0 ? [`and ${formatSize(swap)} more in swap`] : []),
    ...(all.some(({ estimated }) => estimated) ? ['in parts that are estimates'] : []),
  ];
  const rows = parts.map(([name, bytes]) => {
    const share = Math.min(bytes / (rss || 1), 1);
    return [
      name,
      formatSize(bytes),
      `${Math.round(100 * share)}%`,
      '█'.repeat(Math.round(BAR_WIDTH * share)),
    ];
  });
  return {
    ...table('RSS', caption.join(', '), ['part', 'bytes', 'share', ''], rows, [0, 3]),
    endsWithSpare: true,
  };
}

function classesTable({ sizeClasses, liveBytes }: ProcessStats): Table {
  const leaders = (most: number, read: (row: SizeClass) => number): SizeClass[] =>
    sizeClasses
      .filter((row) => read(row) > 0)
      .sort((a, b) => read(b) - read(a))
      .slice(0, most);
  const shown = new Set([
    ...leaders(SHOWN_HOLDERS, (row) => row.residentBytes),
    ...leaders(SHOWN_WASTERS, (row) => row.gapBytes + row.cacheBytes),
  ]);
  return table(
    'Size classes',
    `those that hold and waste the most, of ${formatSize(liveBytes)} live`,
    ['size', 'blocks', 'live', 'resident', 'gaps', 'cached'],
    [...shown].map((row) => [
      `${row.span ? '≤ ' : ''}${formatSize(row.size)}`,
      formatNumber(row.liveBlocks),
      ...[row.liveBytes, row.residentBytes, row.gapBytes, row.cacheBytes].map(formatSize),
    ]),
  );
}

function stateOf(stats: ProcessStats): Table {
  const { settings, cgroupLimitBytes, cgroupRoomBytes, dumps } = stats;
  const limits = [
    cgroupLimitBytes > 0 &&
      `cgroup ${formatSize(cgroupLimitBytes)}, with ${formatSize(cgroupRoomBytes)} left at the last look`,
    settings.softLimit > 0 && `soft ${formatSize(settings.softLimit)}`,
    dumps > 0 && `${formatCount(dumps, 'dump')} written before now`,
  ].filter(Boolean);
  const sampling =
    settings.sample > 0
      ? `once in ${formatSize(settings.sample)}, ${formatNumber(stats.samples)} live, in the ≤ sizes`
      : 'off';
  return remarksOf(
    'Anvil',
    `warm-ms ${settings.warmMs}, and ${formatSize(stats.returnedBytes)} returned so far`,
    [
      `Huge pages: ${settings.hugePages ? '' : 'off, but for '}${formatSize(stats.hugePageBytes)}. Sampling: ${sampling}.`,
      `Limit: ${limits.join('; ') || 'none that it has seen'}.`,
      `Helper thread: ${describeHelper(stats)}.`,
    ],
  );
}

function processesTable(ranked: readonly ProcessStats[]): Table {
  const rest = ranked.length - SHOWN_PROCESSES;
  return table(
    'Processes',
    `${rest > 0 ? `the ${SHOWN_PROCESSES} largest; ` : ''}give one alone for its size classes and its state`,
    ['process', 'RSS', 'live', 'kept', 'not the heap'],
    ranked
      .slice(0, SHOWN_PROCESSES)
      .map((each) => [
        `${each.pid} ${each.name}`,
        ...[each.rssBytes, each.resident.liveBytes, each.keptBytes, outsideOf(each)].map(formatSize),
      ]),
  );
}

export function statsReport({ processes }: AnvilStats, advise = nextSteps): TextReport {
  const ranked = processes.toSorted((a, b) => b.rssBytes - a.rssBytes);
  const [first] = ranked;
  if (!first) return { title: 'stats', conditions: ['No process could be read.'], warnings: [], tables: [] };
  const alone = ranked.length === 1;
  const who = alone
    ? `Process ${first.pid} (${first.name}), ${formatCount(first.threads, 'thread')}`
    : `${ranked.length} processes`;
  const [step = '', ...steps] = advise(first);
  return {
    title: 'stats',
    conditions: [`${who}, at ${new Date(1000 * first.time).toISOString().replace('.000', '')}`],
    warnings: [],
    tables: [
      partsTable(ranked),
      ...(alone ? [classesTable(first), stateOf(first)] : [processesTable(ranked)]),
      remarksOf(alone ? 'Next' : `Next, for ${first.pid}`, step, steps),
    ],
  };
}

const WATCHED = ['rssBytes', 'liveBytes', 'keptBytes'] as const;
const line = (cells: string[]): string =>
  `${cells.map((cell, index) => cell.padStart(index > 0 ? 9 : 8)).join(' ')}\n`;

export const RATES_HEAD: string = line(['UTC', 'RSS', 'RSS/s', 'live', 'live/s', 'kept', 'kept/s', 'back/s']);

/** The totals, and how fast they change. A process that has begun or ended counts in those too. */
export function ratesLine(before: AnvilStats, now: AnvilStats, seconds: number): string {
  const total = ({ processes }: AnvilStats, name: (typeof WATCHED)[number]): number =>
    sum(processes.map((each) => each[name]));
  const rate = (bytes: number): string =>
    `${bytes < 0 ? '−' : '+'}${formatSize(Math.round(Math.abs(bytes) / seconds))}`;
  const returned = now.processes.map(({ pid, returnedBytes }) =>
    Math.max(returnedBytes - (before.processes.find((each) => each.pid === pid)?.returnedBytes ?? 0), 0),
  );
  return line([
    new Date(1000 * (now.processes[0]?.time ?? 0)).toISOString().slice(11, 19),
    ...WATCHED.flatMap((name) => [
      formatSize(total(now, name)),
      rate(total(now, name) - total(before, name)),
    ]),
    rate(sum(returned)),
  ]);
}
