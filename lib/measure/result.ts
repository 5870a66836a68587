import * as z from '../zod.js';

/** Raise it when a stored result would no longer parse, and migrate the older ones in `readMeasurement`. */
export const SCHEMA = 1;

const summary = z.object({
  median: z.number(),
  /** The median absolute deviation. */
  mad: z.number(),
  min: z.number(),
  max: z.number(),
  samples: z.array(z.number()),
});

const speedup = z.object({ value: z.number(), low: z.number().nullable(), high: z.number().nullable() });

const rssOverTime = z.object({ stepSeconds: z.number(), bytes: z.array(z.number()) });

export const GOALS = ['time', 'memory', 'mean-memory', 'resting-memory', 'load'] as const;

/** Those that only samples can give. */
export const SAMPLED_FIGURES = ['meanBytes', 'restingBytes'] as const;
export type SampledFigure = (typeof SAMPLED_FIGURES)[number];

const cell = { workload: z.string(), allocator: z.string() };

const measured = z.object({
  ...cell,
  status: z.literal('ok'),
  seconds: summary,
  cpuSeconds: summary,
  peakRssBytes: summary,
  pageFaults: summary,
  /** For a user's command: the memory of all its processes, in which a page that they share counts once. */
  peakTreeBytes: summary.optional(),
  meanBytes: summary.optional(),
  restingBytes: summary.optional(),
  /** Those of which half of the runs or more had too few samples, or none near the end. They have no ratio, and decide nothing. */
  tooShortFor: z.array(z.enum(SAMPLED_FIGURES)).optional(),
  /** The processor time that measuring those took. */
  samplingSeconds: summary.optional(),
  /** It was clearly behind, and so ran fewer rounds than the rest. */
  dropped: z.boolean().optional(),
  /** The allocator that it was behind then. */
  droppedBehind: z.string().optional(),
  /** Against the baseline; null for the baseline itself, and where that failed. */
  speedup: speedup.nullable(),
  /** For a user's command: each figure over the baseline's. */
  ratios: z
    .object({
      seconds: speedup,
      cpuSeconds: speedup,
      peakRssBytes: speedup,
      pageFaults: speedup,
      peakTreeBytes: speedup.optional(),
      meanBytes: speedup.optional(),
      restingBytes: speedup.optional(),
      figures: z.record(z.string(), speedup).optional(),
    })
    .optional(),
  /** Summed over threads. Null, like the next two, where the workload does not report it. */
  reallocSeconds: summary.nullable(),
  movesPerThread: summary.nullable(),
  /** In the shorter run under callgrind, where the workload has one and valgrind is installed. */
  instructions: z.number().optional(),
  /** What a load printed; or what a workload measured of itself, with Seconds, Bytes or Share for its unit. */
  figures: z.record(z.string(), summary).optional(),
  /** Values at even steps through the first run, named like figures. */
  series: z.record(z.string(), z.array(z.number())).optional(),
  /** Of the whole process tree, through one run, where the workload is sampled. */
  rssOverTime: rssOverTime.optional(),
  /** Of a heap in a fixed buffer, at even steps: a digit for each cell, which is free, used, locked or overhead. */
  heapMap: z.array(z.string()).optional(),
  /** Medians for growing to each size: with the fill, and inside `realloc` alone. */
  steps: z.array(z.object({ bytes: z.number(), seconds: z.number(), reallocSeconds: z.number() })).nullable(),
});

const unmeasured = z.object({ ...cell, status: z.enum(['failed', 'skipped']), reason: z.string() });

/** Where a workload of the scale suite lies among the others. */
const point = z.object({
  shape: z.string(),
  bytes: z.number(),
  threads: z.number(),
  sleepers: z.number(),
  /** It runs under the counting build alone, with the real number of processors or a pretended one. */
  counts: z.enum(['real', 'pretended']).optional(),
});

const machine = z.object({
  cpu: z.string(),
  cores: z.number(),
  memoryBytes: z.number(),
  system: z.string(),
  kernel: z.string(),
  glibc: z.string(),
  node: z.string(),
  /** The system's mode for transparent huge pages. */
  hugePages: z.string(),
  pageFaultSeconds: z.number(),
});

const target = z.object({
  name: z.string(),
  bound: z.enum(['at least', 'at most']),
  goal: z.number(),
  measured: z.number(),
  unit: z.string(),
  /** The ends of its 95% interval, which are the figure itself for a count, and null with too few runs. */
  low: z.number().nullable().optional(),
  high: z.number().nullable().optional(),
  /** Whether the figure alone reaches the goal. */
  met: z.boolean(),
  /** It is unclear where the interval holds the goal, or there is none. */
  outcome: z.enum(['met', 'missed', 'unclear']).optional(),
  /** The workloads whose further rounds could settle an unclear one. */
  awaits: z.array(z.string()).optional(),
  /** The results that it needed and that failed. It then counts those, against a goal of 0. */
  failed: z.array(z.object(cell)).optional(),
});

const rank = z.object({
  allocator: z.string(),
  penalty: z.number(),
  weightedPenalty: z.number(),
  best: z.number(),
  worst: z.number(),
});

/** Each side is ready to be shown: in quotes, with escapes. It is null where that output has no such line. */
const differingLine = z.object({
  line: z.number(),
  expected: z.string().nullable(),
  found: z.string().nullable(),
});

/** `winner` is null where nothing beats the baseline; `deploy` has the lines that use it. */
const verdict = z.object({
  winner: z.string().nullable(),
  text: z.string(),
  deploy: z.array(z.string()),
  outcome: z.enum(['winner', 'keep', 'inconclusive', 'fails', 'not-repeatable']).optional(),
  /** About how many would tell, where it is inconclusive. */
  runsNeeded: z.number().optional(),
  /** The likeliest winner, where it is inconclusive. */
  frontRunner: z.string().optional(),
  /** Where allocators failed on their output: the first lines of each that are not as under the baseline. */
  differences: z.array(z.object({ allocator: z.string(), lines: z.array(differingLine) })).optional(),
});

/** Against a stored result. `ratio` is the new figure over the stored one. */
const check = z.object({
  passed: z.boolean(),
  tolerancePercent: z.number(),
  storedDate: z.string(),
  rows: z.array(
    z.object({
      allocator: z.string(),
      figure: z.string(),
      stored: z.number(),
      now: z.number(),
      ratio: speedup,
      regressed: z.boolean(),
    }),
  ),
});

export const measurementSchema = z.object({
  schema: z.literal(SCHEMA),
  suite: z.string(),
  date: z.string(),
  machine,
  /** How the suite was run, including any variables of our allocators. */
  settings: z.record(z.string(), z.union([z.string(), z.number(), z.boolean()])),
  baseline: z.string(),
  allocators: z.array(z.object({ name: z.string(), kind: z.string(), version: z.string().nullable() })),
  workloads: z.array(
    z.object({
      name: z.string(),
      group: z.string(),
      description: z.string(),
      baseline: z.string().optional(),
      /** Its time says nothing of an allocator: it is paced by the clock, or shares the machine with other runs. */
      untimed: z.boolean().optional(),
      point: point.optional(),
    }),
  ),
  results: z.array(z.discriminatedUnion('status', [measured, unmeasured])),
  targets: z.array(target),
  warnings: z.array(z.string()).optional(),
  /** For a user's command: what the verdict is about, and the figures that were read from its load. */
  goal: z.enum(GOALS).optional(),
  loadFigures: z.array(z.object({ name: z.string(), better: z.enum(['higher', 'lower']) })).optional(),
  verdict: verdict.optional(),
  check: check.optional(),
  /** Of a replay, best first. */
  rankings: z
    .object({ speed: z.array(rank), space: z.array(rank), verdict: z.string().optional() })
    .optional(),
  /** For each program, Spearman's correlation of the allocators' order in a replay with that in `compare`. */
  agreements: z
    .array(
      z.object({
        program: z.string(),
        allocators: z.number(),
        time: z.number(),
        call: z.number(),
        memory: z.number(),
      }),
    )
    .optional(),
});

export type Summary = z.infer<typeof summary>;
export type Speedup = z.infer<typeof speedup>;
export type RssOverTime = z.infer<typeof rssOverTime>;
export type Measured = z.infer<typeof measured>;
export type Result = Measured | z.infer<typeof unmeasured>;
export type Point = z.infer<typeof point>;
export type Machine = z.infer<typeof machine>;
export type Target = z.infer<typeof target>;
export type Measurement = z.infer<typeof measurementSchema>;
export type Verdict = NonNullable<Measurement['verdict']>;
export type DifferingLine = z.infer<typeof differingLine>;
export type Check = z.infer<typeof check>;
export type Goal = (typeof GOALS)[number];
export type Rank = z.infer<typeof rank>;

/** The results of one workload that have figures. */
export function measuredIn({ results }: Pick<Measurement, 'results'>, workload: string): Measured[] {
  return results.filter(
    (result): result is Measured => result.workload === workload && result.status === 'ok',
  );
}

/** The names of the figures, or of the series, that any of the results has. */
export function namesIn(results: readonly Result[], part: 'figures' | 'series'): string[] {
  return [
    ...new Set(results.flatMap((result) => (result.status === 'ok' ? Object.keys(result[part] ?? {}) : []))),
  ];
}
