// The rows of the scale suite: each is one run of bench/workloads/scale/main.cpp.

import { type Scale, scaler } from '../../lib/measure/bench.js';
import type { Point } from '../../lib/measure/result.js';
import { COUNTING, SCALE_GROUPS, workOf } from '../../lib/measure/scaling.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile } from '../../lib/paths.js';
import { GiB, KiB, MiB } from '../../lib/units.js';

export const PRETENDED_PROCESSORS = 64;
export const POOLS: readonly number[] = [63, 1000];

type Work = Pick<Point, 'shape' | 'bytes'>;

export type ScaleWorkload = Workload & { point: Point };

const SIZES = [16, 128, KiB, 16 * KiB, 256 * KiB, MiB, 4 * MiB];

/** The shapes that run at every size. */
const SWEPT = {
  pairs: 'make a block and free it',
  batches: 'make 4 MiB of equal blocks, at least two, and free them in order',
  churn: 'replace blocks at random among 2,000, or among 32 MiB of them, of half the size up to the size',
  'producer-consumer':
    'every other thread makes blocks, and the next frees them; one alone does both in turn',
  growing: 'double a buffer by realloc from 8 B to the size, and free it',
};

const APART = {
  close: 'free small blocks that were made in one go',
  'far-apart': 'the same, with a realloc to 300 MiB between the two halves',
  spread: 'the same, with 64 GiB of untouched blocks among them',
};

const DESCRIPTIONS: Readonly<Record<string, string>> = {
  ...SWEPT,
  scratch: 'make a buffer of the size plus up to 12 KiB, write 2 KiB of it and free it',
  mixed: 'replace blocks at random among 2,000, of 16 B up to the size',
  ...APART,
};

const MIXED: Work = { shape: 'mixed', bytes: 32 * KiB };

/** What the program holds for a thread at most, and for all, with as much again for the allocator. */
const [THREAD_BYTES, MOST_BYTES] = [64 * MiB, 4 * GiB];

/** A pool that is sized for blocking work has several threads for each processor. */
const [CROWDING, MOST_THREADS] = [8, 1024];

/** Each of many threads needs several turns on a processor before their counts are steady. */
const PRETENDED_LIMITS = 4;

const swept = (sizes: readonly number[]): Work[] =>
  Object.keys(SWEPT).flatMap((shape) => sizes.map((bytes) => ({ shape, bytes })));

/** The work that has a steady state. */
export function steadyWork(sizes: readonly number[] = SIZES): Work[] {
  return [...swept(sizes), { shape: 'scratch', bytes: 256 * KiB }, MIXED];
}

/** One, two, the powers of two up to the processors, the processors, and many more. */
export function threadCounts(processors: number): number[] {
  const powers = Array.from({ length: Math.floor(Math.log2(processors)) }, (_, power) => 2 ** (power + 1));
  const counts = [1, 2, ...powers, processors, CROWDING * processors];
  return [...new Set(counts.map((count) => Math.min(count, MOST_THREADS)))];
}

/** The time at which a steady phase is cut short. */
export const limitMs = (scale: Scale): number => scaler(scale)(5, 70, 200);

function workloadOf(scale: Scale, group: string, point: Point): ScaleWorkload {
  const { shape, bytes, threads, sleepers, counts } = point;
  const scaled = scaler(scale);
  // At 5 ns a call, which only the fastest reach, the calls end a little before the limit.
  const calls = group === SCALE_GROUPS.apart ? scaled(80_000, 800_000, 800_000) : limitMs(scale) * 160_000;
  const limit = limitMs(scale) * (counts === 'pretended' ? PRETENDED_LIMITS : 1);
  return {
    name: [workOf(point), `x${threads}`, sleepers > 0 && `beside-${sleepers}`, counts && `counts-${counts}`]
      .filter(Boolean)
      .join('-'),
    group,
    description: DESCRIPTIONS[shape] ?? '',
    point,
    command: [builtFile('workload-scale'), ...[shape, bytes, threads, sleepers, calls, limit].map(String)],
    harness: true,
    selfMeasured: true,
    warmsUp: true,
    memoryBytes: Math.min((threads + 1) * THREAD_BYTES, MOST_BYTES),
    appliesTo: ({ name }) => (name === COUNTING) === Boolean(counts),
    // Their frees take a few milliseconds.
    ...(group === SCALE_GROUPS.apart && { repeats: scaled(1, 2, 3) }),
    ...(counts && { untimed: true, mostRuns: scaled(1, 1, 3) }),
    ...(counts === 'pretended' && { variables: { ANVIL_PROCESSORS: String(PRETENDED_PROCESSORS) } }),
  };
}

/** Rows that are compared with each other are neighbours, since a machine drifts. */
export function scaleWorkloads(scale: Scale, processors: number): ScaleWorkload[] {
  const quick = scale === 'quick';
  const pooledSizes = { quick: [], default: [16 * KiB], full: [128, 16 * KiB, MiB] }[scale];
  const pooled = [...swept(pooledSizes), MIXED].map(workOf);
  const timedAndCounted = (group: string, point: Point): ScaleWorkload[] =>
    [{ ...point, counts: 'real' as const }, point].map((each) => workloadOf(scale, group, each));
  return [
    ...steadyWork(quick ? [16, 16 * KiB, MiB] : SIZES).flatMap((work) => [
      ...(pooled.includes(workOf(work)) ? POOLS : []).flatMap((sleepers) =>
        timedAndCounted(SCALE_GROUPS.sleepers, { ...work, threads: 1, sleepers }),
      ),
      ...[
        ...threadCounts(processors).map((threads) => ({ threads })),
        { threads: Math.min(processors, MOST_THREADS), counts: 'real' as const },
        { threads: quick ? 8 : PRETENDED_PROCESSORS, counts: 'pretended' as const },
      ].map((run) => workloadOf(scale, SCALE_GROUPS.threads, { ...work, sleepers: 0, ...run })),
    ]),
    ...Object.keys(APART).flatMap((shape) =>
      timedAndCounted(SCALE_GROUPS.apart, { shape, bytes: 64, threads: 1, sleepers: 0 }),
    ),
  ];
}
