import type { Allocator } from '../allocators/catalogue.js';
import type { Contender, Sampled } from './launch.js';
import type { LoadFigure } from './load-figures.js';
import type { DifferingLine, Measurement, Point, Result, Target } from './result.js';

/** An allocator with settings of its own, under a name of its own. */
export interface Variant {
  name: string;
  /** A name from the catalogue, or the path of a library. */
  allocator: string;
  /** The allocator under it, where it takes one. */
  base?: string | undefined;
  /** Such as `{ BRUG_SWITCH_POINT: '1M' }`. */
  variables: Readonly<Record<string, string>>;
}

/** A contender that changes a workload's command: a build of its own, or a tool that runs it. */
export type OwnBuild = { allocator: Allocator } & (
  | (Pick<Contender, 'library' | 'adapt'> & Partial<Pick<Contender, 'variables'>>)
  | { missing: string }
);

/** What makes a user's command a server. The last two are learnt as it runs. */
export interface Server {
  /** Shell commands. */
  load: string;
  ready: string | undefined;
  /** How long it may take to be ready. */
  startSeconds: number;
  figures: readonly LoadFigure[];
  hasNoSocket?: boolean;
  ignoresSigterm?: boolean;
}

/** How one run of a user's command ended. */
export interface Outcome {
  allocator: string;
  /** Null where the run gave no result. */
  exitCode: number | null;
  /** A digest; empty where it is not compared. */
  output: string;
  /** From the baseline's, for an allocator's first run that has any. */
  differences?: DifferingLine[] | undefined;
  /** Its status and last words, where that is not 0. */
  failure: string | undefined;
  rested: boolean;
}

/** What a command of the user's has besides. Its exit status and output must match the baseline's. */
export interface UserCommand {
  warmups: number;
  timeLimitSeconds: number;
  /** A shell command, run before each run. */
  prepare: string | undefined;
  input: string | undefined;
  /** A temporary file. */
  output: string;
  ignoresOutput: boolean;
  restSeconds: number;
  server: Server | undefined;
  /** Of every run in every measurement of it, in order. */
  outcomes: Outcome[];
}

/** One thing to run under each allocator. */
export interface Workload {
  name: string;
  group: string;
  description: string;
  command: readonly string[];
  /** Set for it under every allocator. */
  variables?: Readonly<Record<string, string>>;
  /** The most that the hungriest allocator holds. It is checked up front, and touched before each run. */
  memoryBytes: number;
  /** It measures only after a warm-up of its own, so that memory need not be touched for it. */
  warmsUp?: boolean;
  point?: Point;
  /** It prints the report of bench/workloads/harness.h. Any other output is compared as it is. */
  harness?: boolean;
  user?: UserCommand;
  /** Its figures `seconds`, `peakRssBytes` and `pageFaults` stand for the process's, which include work and tables of its own. */
  selfMeasured?: boolean;
  /** Its output differs from run to run, as a report of times does. */
  outputVaries?: boolean;
  /** Where timing each call would distort the whole time: a command that does, run once besides. */
  timedCommand?: readonly string[];
  /** A shorter command, run once besides under callgrind, that counts instructions in the named function. */
  counted?: {
    command: readonly string[];
    function: string;
    under(allocator: Measurement['allocators'][number]): boolean;
  };
  /** One allocator gets these variables, and unmeasured runs before the rounds. */
  training?: { allocator: string; runs: number; variables: Record<string, string> };
  /** What ratios are against, where the measurement's own baseline does not take part. */
  baseline?: string;
  /** Sample the RSS of its processes while it runs. */
  sampled?: Sampled;
  /** Only its memory is measured, so the runs of a round are made at the same time. That makes it `untimed`. */
  together?: boolean;
  /** Its whole time says nothing of an allocator, and is not shown. */
  untimed?: boolean;
  /** How long it lasts by the clock, which is added to the time limit. */
  pacedSeconds?: number;
  /** Makes what it needs. Called before each run; a `HeapsmithError` fails that run. */
  setUp?(): Promise<void>;
  /** Keep the time of each size step. */
  steps?: boolean;
  /** For work so long that fewer rounds are steady enough. */
  mostRuns?: number;
  /** Runs in each round, for work so short that it needs many. */
  repeats?: number;
  /** Whether it is meant for an allocator at all; by default it is. The others get no row. */
  appliesTo?(allocator: Allocator): boolean;
  /** Why an allocator does not take part, or undefined if it does. */
  sitsOut?(allocator: Allocator): string | undefined;
}

export function isUntimed({ untimed, together }: Workload): boolean {
  return Boolean(untimed || together);
}

/** A benchmark: a list of workloads, the allocators to run them under, and what to expect. */
export interface Suite {
  name: string;
  workloads: readonly Workload[];
  allocators: readonly string[];
  /** Contenders of its own, besides the catalogue's. */
  ownAllocators?: readonly (Allocator | Variant)[];
  ownBuilds?: readonly OwnBuild[];
  runs: number;
  /** For a suite of one workload: who runs in the next round, after `rounds` with these results. None ends the runs. */
  field?(results: readonly Result[], rounds: number): readonly string[];
  /** What `field` keeps the rounds within, for the progress. */
  mostRuns?: number;
  /** A signal to stop gives the runs so far, and does not reject. */
  keepsPartial?: boolean;
  /** The suite's own options, to record. */
  settings: Measurement['settings'];
  targets?(measurement: Measurement): Target[];
}
