import { sum } from 'simple-statistics';
import { findBase } from '../allocators/environment.js';
import { invalid, UsageError } from '../errors.js';
import { abortSignal, anyList, anyNumber, callback, flag, listOf, text, wholeNumber } from '../options.js';
import { formatSize } from '../units.js';
import { allEnded } from './allowance.js';
import { batchesOf } from './batches.js';
import { failUnlikeBaseline, isSurelyNotRepeatable } from './behaviour.js';
import { type Entrant, enter, listed } from './entrants.js';
import { inheritedSettings } from './launcher.js';
import { describeMachine, memoryRoom } from './machine.js';
import { type PlannedRun, plan } from './plan.js';
import { type Measurement, type Result, SCHEMA } from './result.js';
import { makeRun } from './run.js';
import { furtherRounds, USUAL_BUDGET_SECONDS } from './settle.js';
import { withOtherFailures } from './targets.js';
import { failDeviants, resultOf, type Trial } from './trial.js';
import { isUntimed, type Suite, type Variant, type Workload } from './workload.js';

export interface Progress {
  done: number;
  /** It falls where runs turn out not to be needed. */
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
  /** Seconds for further rounds, while a suite's target is unclear. By default 1,800 with `full` and no `runs`, or else 0. */
  budget?: number | undefined;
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
  allocators: anyList,
  workloads: anyList,
  runs: anyNumber,
  base: text,
  hugePages: flag,
  onProgress: callback,
  signal: abortSignal,
};

/** Keeps the pairs of runs that a ratio compares within memory. */
export const MOST_RUNS = 100;
export const MOST_BUDGET_SECONDS = 7 * 24 * 3600;
/** A contender that takes this long for each round gets no repeats beyond the rounds. */
const REPEAT_SECONDS = 2;

/** Those that the option `workloads` names; by default, all. */
export function chooseWorkloads<Named extends { name: string }>(
  workloads: readonly Named[],
  names: readonly string[] | undefined,
): readonly Named[] {
  if (!names) return workloads;
  const known = workloads.map(({ name }) => name);
  const wanted = listOf('workloads', names).map((name) => String(name).trim().toLowerCase());
  const unknown = wanted.find((name) => !known.includes(name));
  if (unknown !== undefined) throw invalid('workload', `one of ${known.join(', ')}`, unknown);
  return workloads.filter(({ name }) => wanted.includes(name));
}

export function refuseWhatCannotFit(
  workloads: readonly Pick<Workload, 'name' | 'memoryBytes'>[],
  remedy = 'Choose a smaller --max-size, or --quick',
): void {
  const room = memoryRoom();
  const large = workloads.find(({ memoryBytes }) => memoryBytes > room.bytes);
  if (large) {
    throw new UsageError(
      `${large.name} needs ${formatSize(large.memoryBytes)} of memory under the allocators that copy, and ` +
        `${room.limitedBy} has room for ${formatSize(room.bytes)}. ${remedy}`,
    );
  }
}

function referenceOf(trials: readonly Trial[], baseline: string): Trial | undefined {
  return trials.find(({ allocator, workload }) => allocator === (workload.baseline ?? baseline));
}

export function resultsOf(trials: readonly Trial[], baseline: string): Result[] {
  const waiting = { status: 'skipped', reason: 'stopped before its turn' } as const;
  const copies = trials.map((trial) => ({ ...(trial.runs.length === 0 && { stopped: waiting }), ...trial }));
  const reference = referenceOf(copies, baseline);
  if (reference?.workload.user) failUnlikeBaseline(copies, reference, reference.workload.user);
  else failDeviants(copies);
  return copies.map((trial) => resultOf(trial, reference));
}

/** Without a sound baseline, a user's command has nothing to be compared with. */
function isHopeless({ workload: { user, baseline = '' }, allocator, stopped }: Trial): boolean {
  return Boolean(user && ((stopped && allocator === baseline) || isSurelyNotRepeatable(user, baseline)));
}

async function makeRuns(
  planned: PlannedRun[],
  rounds: number,
  { takesPart, mostRuns }: Marshal,
  { signal, onProgress, hugePages = true }: MeasureOptions,
): Promise<void> {
  let done = 0;
  let total = planned.length;
  const most = mostRuns + planned.filter(({ purpose }) => purpose !== 'round').length;
  const make = async (run: PlannedRun, ownSignal: AbortSignal | undefined): Promise<void> => {
    const { trial } = run;
    if (!takesPart(run)) return void total--;
    onProgress?.({
      done: done++,
      total: Math.max(Math.min(total, most), done),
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
    await allEnded(runs);
    if (batch.some(({ trial }) => isHopeless(trial))) return;
  }
}

interface Marshal {
  takesPart(run: PlannedRun): boolean;
  mostRuns: number;
}

/** Asks the suite once before each round. */
function marshal({ field, mostRuns = Infinity }: Suite, results: () => Result[]): Marshal {
  const fields: (readonly string[])[] = [];
  const takesPart = ({ rounds, trial }: PlannedRun): boolean => {
    if (!field || !rounds) return true;
    fields[rounds] ??= fields[rounds - 1]?.length === 0 ? [] : field(results(), rounds);
    return fields[rounds].includes(trial.allocator);
  };
  return { takesPart, mostRuns };
}

function described(workload: Workload): Measurement['workloads'][number] {
  const { name, group, description, baseline, point } = workload;
  return {
    name,
    group,
    description,
    ...(baseline && { baseline }),
    ...(isUntimed(workload) && { untimed: true }),
    ...(point && { point }),
  };
}

/** The allocators of a measurement, and its rounds. */
export interface Contest {
  entrants: Entrant[];
  baseline: string;
  runs: number;
  /** Looks at the machine while that is still idle. Gives the function that makes the measurement at the end. */
  begin(): Promise<
    (workloads: readonly Workload[], results: Result[], settings: Suite['settings']) => Measurement
  >;
}

/** For `measure`, and for a suite that chooses its workloads as it goes. */
export function prepare(suite: Omit<Suite, 'workloads' | 'settings'>, options: MeasureOptions): Contest {
  const { hugePages = true } = options;
  const base = options.base === undefined ? undefined : findBase(options.base).name;
  const runs = wholeNumber('runs', options.runs ?? suite.runs, 1, MOST_RUNS);
  const entrants = enter(listOf('allocators', options.allocators ?? suite.allocators), suite, base);
  const names = entrants.map(({ allocator }) => allocator.name);
  const baseline = names.find((name) => name === 'glibc') ?? names[0] ?? '';
  const begin: Contest['begin'] = async () => {
    const machine = await describeMachine();
    return (workloads, results, settings) => {
      const measurement: Measurement = {
        schema: SCHEMA,
        suite: suite.name,
        date: new Date().toISOString(),
        machine,
        settings: { ...settings, runs, hugePages, ...(base && { base }), ...inheritedSettings() },
        baseline,
        allocators: entrants.map(listed),
        workloads: workloads.map(described),
        results,
        targets: [],
      };
      return suite.targets
        ? { ...measurement, targets: withOtherFailures(measurement, suite.targets(measurement)) }
        : measurement;
    };
  };
  return { entrants, baseline, runs, begin };
}

/** The seconds that a suite may spend on settling its targets. */
export function budgetOf({ budget, runs }: MeasureOptions, { scale }: Suite['settings']): number {
  const usual = scale === 'full' && runs === undefined ? USUAL_BUDGET_SECONDS : 0;
  return wholeNumber('budget', budget ?? usual, 0, MOST_BUDGET_SECONDS);
}

/** Runs each workload of a suite under each allocator, in shuffled rounds of fresh processes. */
export async function measure(suite: Suite, options: MeasureOptions = {}): Promise<Measurement> {
  const { entrants, baseline, runs, begin } = prepare(suite, options);
  const workloads = chooseWorkloads(suite.workloads, options.workloads);
  refuseWhatCannotFit(workloads);
  const budget = budgetOf(options, suite.settings);

  const conclude = await begin();
  const plans = workloads.map((workload) => plan(workload, entrants, runs));
  const results = (): Result[] => plans.flatMap(({ trials }) => resultsOf(trials, baseline));
  await makeRuns(
    plans.flatMap((each) => each.runs),
    runs,
    marshal(suite, results),
    options,
  ).catch((error: unknown) => {
    if (!suite.keepsPartial || error !== options.signal?.reason) throw error;
  });
  const concluded = (): Measurement =>
    conclude(workloads, results(), { ...suite.settings, ...(budget > 0 && { budget }) });
  const deadline = performance.now() + 1000 * budget;
  for (const round of budget > 0 ? furtherRounds(plans, () => concluded().targets) : []) {
    await makeRuns(round, Infinity, marshal(suite, results), options);
    if (performance.now() >= deadline) break;
  }
  return concluded();
}
