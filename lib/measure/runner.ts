import { sum } from 'simple-statistics';
import { findBase } from '../allocators/environment.js';
import { HeapsmithError, invalid, UsageError, wholeNumber } from '../errors.js';
import { formatSize } from '../units.js';
import { batchesOf } from './batches.js';
import { enter, listed } from './entrants.js';
import { countInstructions, inheritedSettings, type LaunchOptions, launch, RunFailure } from './launch.js';
import { describeMachine, memoryRoom } from './machine.js';
import { type PlannedRun, plan } from './plan.js';
import { type Measurement, SCHEMA } from './result.js';
import { withOtherFailures } from './targets.js';
import { failDeviants, failUnlikeBaseline, resultOf } from './trial.js';
import { isUntimed, type Suite, type UserCommand, type Variant, type Workload } from './workload.js';

export interface Progress {
  done: number;
  total: number;
  workload: string;
  allocator: string;
}

export interface MeasureOptions {
  /** Names from the catalogue, paths of libraries, `LABEL=PATH`, or variants. The baseline is glibc, or else the first. */
  allocators?: readonly (string | Variant)[] | undefined;
  /** The names of the workloads to run; by default, all. */
  workloads?: readonly string[] | undefined;
  runs?: number | undefined;
  /** The allocator under those that take a base: a stock one, or `anvil`. */
  base?: string | undefined;
  /** False turns transparent huge pages off for every run. */
  hugePages?: boolean | undefined;
  /** Called before each run. */
  onProgress?: ((progress: Progress) => void) | undefined;
  /** Kills the run in progress, and rejects. */
  signal?: AbortSignal | undefined;
}

/** For `checkOptions`. */
export const MEASURE_OPTIONS = {
  allocators: 'object',
  workloads: 'object',
  runs: 'number',
  base: 'string',
  hugePages: 'boolean',
  onProgress: 'function',
  signal: 'object',
};

/** Keeps the pairs of runs that a ratio compares within memory. */
export const MOST_RUNS = 100;
/** Far above the slowest peer on the largest workload, so only a hung run meets it. */
export const TIME_LIMIT_SECONDS = 600;
/** A contender that takes this long for each round gets no repeats beyond the rounds. */
const REPEAT_SECONDS = 2;

function listOf<Item>(what: string, names: readonly Item[]): readonly Item[] {
  if (!Array.isArray(names) || names.length === 0) throw invalid(what, 'a list of one or more names', names);
  return names;
}

function choose(workloads: readonly Workload[], names: readonly string[] | undefined): readonly Workload[] {
  if (!names) return workloads;
  const known = workloads.map(({ name }) => name);
  const wanted = listOf('workloads', names).map((name) => String(name).trim().toLowerCase());
  const unknown = wanted.find((name) => !known.includes(name));
  if (unknown !== undefined) throw invalid('workload', `one of ${known.join(', ')}`, unknown);
  return workloads.filter(({ name }) => wanted.includes(name));
}

function refuseWhatCannotFit(workloads: readonly Workload[]): void {
  const room = memoryRoom();
  const large = workloads.find(({ memoryBytes }) => memoryBytes > room.bytes);
  if (large) {
    throw new UsageError(
      `${large.name} needs ${formatSize(large.memoryBytes)} of memory under the allocators that copy, and ` +
        `${room.limitedBy} has room for ${formatSize(room.bytes)}. Choose a smaller --max-size, or --quick`,
    );
  }
}

async function prepareRun(
  { prepare, timeLimitSeconds }: UserCommand,
  signal: AbortSignal | undefined,
): Promise<void> {
  if (prepare === undefined) return;
  await launch(
    ['sh', '-c', prepare],
    { variables: {}, library: null },
    { signal, timeLimitSeconds: Math.max(timeLimitSeconds, TIME_LIMIT_SECONDS) },
  ).catch((error: unknown) => {
    throw error instanceof RunFailure
      ? new HeapsmithError(`the prepare command ${error.message}. Mend it, or end it with || true`)
      : error;
  });
}

async function setUp(workload: Workload): Promise<void> {
  await workload.setUp?.().catch((error: unknown) => {
    throw error instanceof HeapsmithError ? new RunFailure(`could not be set up: ${error.message}`) : error;
  });
}

async function makeRun(
  { trial, contender, purpose }: PlannedRun,
  hugePages: boolean,
  signal: AbortSignal | undefined,
): Promise<void> {
  const {
    command,
    timedCommand = command,
    counted,
    harness,
    memoryBytes,
    user,
    sampled,
    together,
    pacedSeconds = 0,
  } = trial.workload;
  const options: LaunchOptions = {
    harness,
    sampled,
    hugePages,
    signal,
    // What a user's command needs is known only once it has run.
    touchBytes: user ? Math.min(trial.warmups?.[0]?.peakRssBytes ?? 0, memoryRoom().bytes / 2) : memoryBytes,
    ...(together && { touchBytes: 0 }),
    timeLimitSeconds: TIME_LIMIT_SECONDS + Math.ceil(pacedSeconds),
    ...(user && { ...user, anyStatus: true }),
  };
  try {
    await setUp(trial.workload);
    if (user) await prepareRun(user, signal);
    if (purpose === 'round') trial.runs.push(await launch(command, contender, options));
    else if (purpose === 'warm-up')
      trial.warmups = [...(trial.warmups ?? []), await launch(command, contender, options)];
    else if (purpose === 'training') await launch(command, contender, { ...options, touchBytes: 0 });
    else if (purpose === 'timed') trial.timedRun = await launch(timedCommand, contender, options);
    else if (counted)
      trial.instructions = await countInstructions(counted.command, counted.function, contender, options);
  } catch (error) {
    if (!(error instanceof RunFailure)) throw error;
    trial.stopped = { status: 'failed', reason: error.message };
  }
}

async function makeRuns(
  planned: PlannedRun[],
  rounds: number,
  { signal, onProgress, hugePages = true }: MeasureOptions,
): Promise<void> {
  let done = 0;
  const make = async (run: PlannedRun, ownSignal: AbortSignal | undefined): Promise<void> => {
    const { trial } = run;
    onProgress?.({
      done: done++,
      total: planned.length,
      workload: trial.workload.name,
      allocator: trial.allocator,
    });
    const spentSeconds = sum(trial.runs.map(({ seconds }) => seconds));
    const enough =
      run.purpose === 'round' && trial.runs.length >= rounds && spentSeconds > rounds * REPEAT_SECONDS;
    if (!trial.stopped && !enough) await makeRun(run, hugePages, ownSignal);
  };
  for (const batch of batchesOf(planned, memoryRoom().bytes)) {
    signal?.throwIfAborted();
    // Node warns of a leak where one signal has more than ten listeners, so each of several runs gets its own.
    const runs = batch.map((run) =>
      make(run, signal && batch.length > 1 ? AbortSignal.any([signal]) : signal),
    );
    // None may still be running when this rejects.
    await Promise.allSettled(runs);
    await Promise.all(runs);
    // Without its baseline, a user's command has nothing to be compared with.
    if (
      batch.some(
        ({ trial }) => trial.workload.user && trial.stopped && trial.allocator === trial.workload.baseline,
      )
    )
      return;
  }
}

function described(workload: Workload): Measurement['workloads'][number] {
  const { name, group, description, baseline } = workload;
  return {
    name,
    group,
    description,
    ...(baseline && { baseline }),
    ...(isUntimed(workload) && { untimed: true }),
  };
}

/** Runs each workload of a suite under each allocator, in shuffled rounds of fresh processes. */
export async function measure(suite: Suite, options: MeasureOptions = {}): Promise<Measurement> {
  const { hugePages = true } = options;
  const base = options.base === undefined ? undefined : findBase(options.base).name;
  const runs = wholeNumber('runs', options.runs ?? suite.runs, 1, MOST_RUNS);
  const entrants = enter(listOf('allocators', options.allocators ?? suite.allocators), suite, base);
  const workloads = choose(suite.workloads, options.workloads);
  refuseWhatCannotFit(workloads);

  const machine = await describeMachine();
  const plans = workloads.map((workload) => plan(workload, entrants, runs));
  await makeRuns(
    plans.flatMap((each) => each.runs),
    runs,
    options,
  ).catch((error: unknown) => {
    if (!suite.keepsPartial || error !== options.signal?.reason) throw error;
  });

  const names = entrants.map(({ allocator }) => allocator.name);
  const baseline = names.find((name) => name === 'glibc') ?? names[0] ?? '';

  const warnings: string[] = [];
  const results = plans.flatMap(({ trials }) => {
    for (const trial of trials.filter((each) => each.runs.length === 0))
      trial.stopped ??= { status: 'skipped', reason: 'stopped before its turn' };
    const reference = trials.find(({ allocator, workload }) => allocator === (workload.baseline ?? baseline));
    if (trials[0]?.workload.user) warnings.push(...failUnlikeBaseline(trials, reference));
    else failDeviants(trials);
    return trials.map((trial) => resultOf(trial, reference));
  });
  const measurement: Measurement = {
    schema: SCHEMA,
    suite: suite.name,
    date: new Date().toISOString(),
    machine,
    settings: { ...suite.settings, runs, hugePages, ...(base && { base }), ...inheritedSettings() },
    baseline,
    allocators: entrants.map(listed),
    workloads: workloads.map(described),
    results,
    ...(warnings.length > 0 && { warnings }),
    targets: [],
  };
  return suite.targets
    ? { ...measurement, targets: withOtherFailures(measurement, suite.targets(measurement)) }
    : measurement;
}
