import { join } from 'node:path';
import { namesOfKind } from '../../lib/allocators/catalogue.js';
import { invalid } from '../../lib/errors.js';
import { type BenchOptions, type Scale, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Measurement } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { GROUPS } from '../../lib/report/growth-overview.js';
import { formatNumber, formatSize, GiB, KiB, MiB, parseSize } from '../../lib/units.js';
import { reallocTargets } from './realloc-targets.js';

export interface BenchReallocOptions extends BenchOptions {
  /** The top size of the `double` workload, and a cap on every other array: bytes, or text such as `1G`. */
  maxSize?: number | string | undefined;
}

const FIRST_SIZE = 4 * KiB;
/** A copying allocator holds the old array, the new one, and often every earlier one besides. */
const COPYING_OVERHEAD = 2.25;

interface Growth {
  top: number;
  threads?: number;
  arrays?: number;
  rounds?: number;
  first?: number;
  step?: readonly ['percent' | 'bytes', number];
  /** The calls are so short that reading the clock around each would outweigh them. */
  shortCalls?: boolean;
}

function grow(name: string, group: string, description: string, growth: Growth): Workload {
  const { top, threads = 1, arrays = 1, rounds = 1, first = FIRST_SIZE, step = ['percent', 100] } = growth;
  const command = (timing: string): string[] =>
    [builtFile('workload-grow'), timing, threads, arrays, rounds, first, top, ...step].map(String);
  return {
    name,
    group,
    description,
    harness: true,
    memoryBytes: Math.ceil(COPYING_OVERHEAD * threads * arrays * top),
    command: command(growth.shortCalls ? 'untimed' : 'timed'),
    ...(growth.shortCalls && { timedCommand: command('timed') }),
  };
}

function replace(name: string, live: number, count: number, smallest: number, largest: number): Workload {
  const fill = smallest >= FIRST_SIZE;
  return {
    name,
    group: GROUPS.noHarm,
    description:
      `replace ${fill ? 'and fill ' : ''}a random one of ${formatNumber(live)} blocks of ` +
      `${formatSize(smallest)} to ${formatSize(largest)}, ${formatNumber(count)} times`,
    harness: true,
    memoryBytes: live * largest,
    command: [builtFile('workload-replace'), live, count, smallest, largest, fill ? 'fill' : 'touch'].map(
      String,
    ),
    sitsOut: ({ pagePerBlock }) =>
      pagePerBlock && !fill ? 'it spends a page on each small block' : undefined,
  };
}

function program(name: string, how: string, size: number, command: string[]): Workload {
  const description = `build a string of ${formatSize(size)} with ${how}`;
  return { name, group: GROUPS.programs, description, command, memoryBytes: 3 * size };
}

function workloads(scale: Scale, top: number): Workload[] {
  const scaled = scaler(scale);
  const size = (quick: number, usual: number, full: number): number =>
    Math.min(top, scaled(quick, usual, full) * MiB);
  const script = (file: string): string => join(packageRoot, 'bench', 'workloads', file);

  const again = { top: size(1, 16, 64), rounds: scaled(4, 10, 10) };
  const eight = {
    top: size(0.25, 3, 12),
    arrays: 8,
    rounds: scaled(2, 8, 8),
    step: ['percent', 50],
  } as const;
  const eightText = `eight arrays grow in turn by 1.5× to ${formatSize(eight.top)}, ${eight.rounds} times over`;
  const threads = scaled(2, 2, 4);
  const increments = { top: size(1, 16, 64), first: 256, step: ['bytes', 256], shortCalls: true } as const;
  const small = { top: 128 * KiB, rounds: scaled(10, 1000, 20_000), shortCalls: true };
  const each = { top: size(0.25, 2, 8), rounds: scaled(2, 2, 4) };
  const text = size(1, 32, 256);
  const doubling = (to: number): string =>
    `double an array from ${formatSize(FIRST_SIZE)} to ${formatSize(to)}`;

  return [
    { ...grow('double', GROUPS.growth, doubling(top), { top }), steps: true },
    grow('double-repeated', GROUPS.growth, `${doubling(again.top)}, ${again.rounds} times over`, again),
    grow('eight-arrays', GROUPS.growth, eightText, eight),
    grow('eight-arrays-threads', GROUPS.growth, `on each of ${threads} threads, ${eightText}`, {
      ...eight,
      threads,
    }),
    grow(
      'increments',
      GROUPS.growth,
      `grow an array to ${formatSize(increments.top)} in steps of 256 B`,
      increments,
    ),
    // These two differ by percents, so they take many short runs to rise above a shared machine's noise.
    {
      ...grow(
        'double-small',
        GROUPS.noHarm,
        `${doubling(small.top)}, ${formatNumber(small.rounds)} times over`,
        small,
      ),
      repeats: scaled(1, 2, 8),
    },
    {
      ...replace('replace-small', 4096, scaled(200_000, 2_000_000, 5_000_000), 8, 256),
      repeats: scaled(1, 5, 12),
    },
    replace('replace-medium', scaled(4, 24, 24), scaled(16, 1000, 20_000), 128 * KiB, MiB),
    replace('replace-large', scaled(2, 6, 24), scaled(2, 24, 1000), 3 * MiB, scaled(4, 24, 24) * MiB),
    program('perl-append', "Perl's .=", text, ['perl', script('append.pl'), String(text)]),
    program('sqlite-group-concat', "SQLite's group_concat", text, [
      ...['sqlite3', '-init', script('group_concat.sql'), '-batch', ':memory:'],
      `INSERT INTO wanted VALUES (${text}); SELECT * FROM concatenated`,
    ]),
    {
      name: 'start-up',
      group: GROUPS.startUp,
      description: 'start, allocate one byte and exit',
      command: [builtFile('workload-start')],
      memoryBytes: 0,
      repeats: scaled(1, 5, 40),
    },
    ...(scale === 'quick' ? [1, 2] : [1, 2, 4, 8]).map((count) =>
      grow(
        `threads-${count}`,
        GROUPS.threads,
        `on each thread, ${doubling(each.top)}, ${each.rounds} times over`,
        {
          ...each,
          threads: count,
        },
      ),
    ),
  ];
}

/** Measures C dynamic arrays, and programs that grow strings, under Anvil, Brug and their peers. */
export async function benchRealloc(options: BenchReallocOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options, ['maxSize']);
  const top = parseSize(
    'maxSize',
    options.maxSize ?? { quick: 16 * MiB, default: 256 * MiB, full: 2 * GiB }[scale],
  );
  if (top < 2 * FIRST_SIZE)
    throw invalid('maxSize', `at least ${formatSize(2 * FIRST_SIZE)}`, options.maxSize);
  return measure(
    {
      name: 'realloc',
      workloads: workloads(scale, top),
      allocators: namesOfKind('stock', 'current', 'huge-pages', 'general', 'growth'),
      runs: scale === 'full' ? 5 : 4,
      settings: { scale, maxSize: top },
      targets: reallocTargets,
    },
    options,
  );
}
