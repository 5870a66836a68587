// The tables of the scale suite. Its rows are too many for a table each.

import { type Measurement, measuredIn } from '../measure/result.js';
import { COUNTING, SCALE_GROUPS, type ScaleRow, Scaling } from '../measure/scaling.js';
import { formatCount, formatNumber, formatSize } from '../units.js';
import type { Table } from './table.js';
import { describeVersions } from './versions.js';

/** Beyond this, what is not counted would set the limit long before a lock does. */
const MOST_PROJECTED = 1024;

const PROJECTION =
  '* A projection, not a measurement: 1 over the share of the run that is under a lock of the whole process.';

const COUNTS = {
  'process locks': 'processLocks',
  'memory calls': 'memoryCalls',
  'shard locks': 'shardLocks',
  "other shards'": 'otherShardLocks',
  'shared writes': 'sharedWrites',
  'frees by map': 'freesByMap',
};

const compact = new Intl.NumberFormat('en-US', { notation: 'compact' });

function shown(value: number, format: (value: number) => string = formatNumber): string {
  return Number.isNaN(value) ? '–' : format(value);
}

const times = (ratio: number): string => shown(ratio, () => `${ratio.toFixed(2)}×`);
const percent = (share: number): string => shown(share, () => `${(100 * share).toFixed(2)}%`);

function projectedCores(share: number): string {
  return shown(1 / share, (cores) =>
    cores > MOST_PROJECTED ? `>${formatNumber(MOST_PROJECTED)}` : formatNumber(Math.floor(cores)),
  );
}

export function distinct<Item, Value>(items: readonly Item[], value: (item: Item) => Value): Value[] {
  return [...new Set(items.map(value))];
}

/** Those whose times are shown. */
export function timedAllocators({ allocators }: Measurement): string[] {
  return allocators.map(({ name }) => name).filter((name) => name !== COUNTING);
}

function tableOf(
  title: string,
  caption: string,
  head: string[],
  rows: string[][],
  notes: string[] = [],
): Table[] {
  return rows.length > 0
    ? [{ title, caption, head, wordColumns: [0], rows: rows.map((cells) => ({ cells })), notes }]
    : [];
}

function workDoneTable(measurement: Measurement, scaling: Scaling): Table[] {
  const rows = scaling.timed.filter(({ group }) => group === SCALE_GROUPS.threads);
  const allocators = timedAllocators(measurement);
  const most = Math.max(
    2,
    ...rows.map(({ threads }) => threads).filter((count) => count <= measurement.machine.cores),
  );
  const counted = scaling.counted.length > 0;
  const cellsOf = (work: string): string[] => {
    const on = (count: number): ScaleRow | undefined =>
      rows.find((row) => row.work === work && row.threads === count);
    const pretended = scaling.counted.find((row) => row.work === work && row.counts === 'pretended');
    return [
      work,
      ...allocators.map(
        (name) => `${shown(1e9 / scaling.rate(on(1), name))} ${times(scaling.gain(on(most), name))}`,
      ),
      ...(counted
        ? [shown(scaling.locks(pretended), compact.format), projectedCores(scaling.lockedShare(pretended))]
        : []),
    ];
  };
  const locks = `Locks: anvil's uses of a lock of the whole process in a million calls, with ${measurement.settings.pretendedProcessors} processors pretended.`;
  return tableOf(
    'Work done',
    `ns for a call on one thread, and the work that ${most} threads get done against one`,
    ['work', ...allocators, ...(counted ? ['locks', 'cores*'] : [])],
    distinct(rows, ({ work }) => work).map(cellsOf),
    counted ? [locks, PROJECTION] : [],
  );
}

function sleepersTable(measurement: Measurement, scaling: Scaling): Table[] {
  const rows = scaling.timed.filter(({ group }) => group === SCALE_GROUPS.sleepers);
  const allocators = timedAllocators(measurement);
  const pools = distinct(rows, ({ sleepers }) => formatNumber(sleepers)).join(' and beside ');
  const slowness = (work: string, allocator: string): string =>
    rows.flatMap((row) => (row.work === work ? times(1 / scaling.gain(row, allocator)) : [])).join(' ');
  return tableOf(
    'Sleeping threads',
    `a busy thread's time beside ${pools}, against its time alone`,
    ['work', ...allocators],
    distinct(rows, ({ work }) => work).map((work) => [
      work,
      ...allocators.map((name) => slowness(work, name)),
    ]),
  );
}

function apartTable(measurement: Measurement, scaling: Scaling): Table[] {
  const allocators = timedAllocators(measurement);
  const counted = scaling.counted.length > 0;
  const cellsOf = (row: ScaleRow): string[] => {
    const counts = scaling.counted.find(({ work }) => work === row.work);
    return [
      row.work,
      ...allocators.map((name) => shown(1e9 / scaling.rate(row, name))),
      ...(counted
        ? [
            shown(scaling.figure(counts, COUNTING, 'spreadBytes'), formatSize),
            percent(scaling.quickShare(counts)),
          ]
        : []),
    ];
  };
  return tableOf(
    'Blocks far apart',
    `ns for a free${counted ? "; how far anvil's blocks were spread, and its frees on the quick path" : ''}`,
    ['work', ...allocators, ...(counted ? ['spread', 'quick path'] : [])],
    scaling.timed.filter(({ group }) => group === SCALE_GROUPS.apart).map(cellsOf),
  );
}

/** Each failure, and each reason for skipping once. */
function missingTable({ results }: Measurement, { timed }: Scaling): Table[] {
  const reasons = results.flatMap((result) => {
    if (result.status === 'ok') return [];
    const where = result.status === 'failed' ? ` on ${result.workload}` : '';
    return `${result.allocator} ${result.status}${where}: ${result.reason}`;
  });
  const table = {
    title: 'Missing',
    caption: 'why some cells have no figure',
    head: [],
    wordColumns: [],
    rows: [],
  };
  return timed.length > 0 && reasons.length > 0 ? [{ ...table, notes: [...new Set(reasons)] }] : [];
}

/** The suite in short; nothing for another suite. */
export function scaleSummaries(measurement: Measurement): Table[] {
  const scaling = new Scaling(measurement);
  return [workDoneTable, sleepersTable, apartTable, missingTable].flatMap((table) =>
    table(measurement, scaling),
  );
}

/** The rows of one shape that differ in their size and their threads. */
export interface Sweep {
  rows: ScaleRow[];
  table: Table;
}

export function sweepsOf(measurement: Measurement): Sweep[] {
  const all = new Scaling(measurement).timed.filter(({ group }) => group === SCALE_GROUPS.threads);
  const cellOf = (row: ScaleRow, allocator: string): string => {
    const rate = measuredIn(measurement, row.name).find((each) => each.allocator === allocator)?.figures
      ?.callsPerSecond;
    return rate ? `${formatNumber(rate.median / 1e6)} ±${((100 * rate.mad) / rate.median).toFixed(0)}%` : '–';
  };
  return distinct(all, ({ shape }) => shape).flatMap((shape) => {
    const rows = all.filter((row) => row.shape === shape);
    const lines = distinct(rows, ({ bytes }) => bytes).flatMap((bytes) =>
      timedAllocators(measurement).map((allocator) => [
        `${formatSize(bytes)}, ${allocator}`,
        ...rows.filter((row) => row.bytes === bytes).map((row) => cellOf(row, allocator)),
      ]),
    );
    return tableOf(
      shape,
      `${rows[0]?.description}. Millions of calls in a second, by all threads together`,
      ['size', ...distinct(rows, ({ threads }) => formatCount(threads, 'thread'))],
      lines,
      [describeVersions(measurement)],
    ).map((table) => ({ rows, table }));
  });
}

/** Every count, with the real number of processors and with the pretended one. */
export function countsTables(measurement: Measurement): Table[] {
  const scaling = new Scaling(measurement);
  const titles = {
    real: 'Counts',
    pretended: `Counts with ${measurement.settings.pretendedProcessors} processors pretended`,
  };
  const cellsOf = (row: ScaleRow): string[] => [
    row.sleepers > 0 ? `${row.work} beside ${formatNumber(row.sleepers)}` : row.work,
    String(row.threads),
    ...Object.values(COUNTS).map((name) => shown(scaling.count(row, name))),
    percent(scaling.lockedShare(row)),
    projectedCores(scaling.lockedShare(row)),
  ];
  return Object.entries(titles).flatMap(([kind, title]) =>
    tableOf(
      title,
      "anvil's, in a million calls; then the share of the processor time under a lock of the whole process",
      ['work', 'threads', ...Object.keys(COUNTS), 'share', 'cores*'],
      scaling.counted.filter(({ counts }) => counts === kind).map(cellsOf),
      [PROJECTION],
    ),
  );
}
