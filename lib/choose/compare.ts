import { UsageError } from '../errors.js';
import { inScratch } from '../files.js';
import { behaviourWarnings } from '../measure/behaviour.js';
import { goalMetric } from '../measure/metrics.js';
import type { Measurement } from '../measure/result.js';
import { MEASURE_OPTIONS, type MeasureOptions, measure } from '../measure/runner.js';
import type { Suite, Variant } from '../measure/workload.js';
import { anyNumber, anyObject, checkOptions, text } from '../options.js';
import * as z from '../zod.js';
import { type CheckOptions, Gate } from './check.js';
import {
  COMMAND_OPTIONS,
  type CommandOptions,
  environmentWarnings,
  goalOf,
  requireBaseline,
  type Task,
  taskOf,
} from './command.js';
import { type ContenderOptions, contendersOf, DEFAULT } from './contenders.js';
import { linesFor } from './deploy.js';
import { withCommandFaults } from './faults.js';
import { MOST_ROUNDS, Race } from './race.js';
import { metricsOf, noiseWarnings, verdictOf } from './verdict.js';

export interface CompareOptions
  extends CommandOptions,
    CheckOptions,
    Pick<ContenderOptions, 'variants'>,
    Pick<MeasureOptions, 'allocators' | 'base' | 'hugePages'> {
  /** Of each allocator. By default clear losers drop out early, and the rest get as many as it takes, up to 30. */
  runs?: number | undefined;
}

/** Where each allocator is held against its own past, none can drop out. */
const CHECKING_RUNS = 10;

async function run(
  task: Task,
  contenders: Variant[],
  race: Race | undefined,
  options: CompareOptions,
): Promise<Measurement> {
  const { workload, settings, ...aim } = task;
  const { runs, hugePages, onProgress, signal, base } = options;
  const suite: Suite = {
    name: 'compare',
    workloads: [workload],
    allocators: [],
    runs: race ? MOST_ROUNDS : CHECKING_RUNS,
    ...(race && { field: (results, rounds) => race.field(results, rounds), mostRuns: race.budget }),
    keepsPartial: true,
    settings: { ...settings, warmup: workload.user.warmups, ...(base && { base }) },
  };
  const measurement = await measure(suite, { runs, hugePages, onProgress, signal, allocators: contenders });
  if (!race) return { ...measurement, ...aim };
  const counts = measurement.results.map((result) =>
    result.status === 'ok' ? result.seconds.samples.length : 0,
  );
  return {
    ...measurement,
    ...aim,
    settings: { ...measurement.settings, runs: Math.max(...counts) },
    results: measurement.results.map((result) =>
      result.status === 'ok' && race.dropped.has(result.allocator)
        ? { ...result, dropped: true, droppedBehind: race.dropped.get(result.allocator) }
        : result,
    ),
  };
}

/** Runs a command, or a server and its load, under each allocator, and says which to use. */
export async function compare(command: readonly string[], given: CompareOptions = {}): Promise<Measurement> {
  const { workloads: _, ...measuring } = MEASURE_OPTIONS;
  checkOptions(given, {
    ...measuring,
    ...COMMAND_OPTIONS,
    variants: anyObject,
    check: z.union([text, anyObject], 'the type string or object'),
    tolerance: anyNumber,
  });
  if (given.check === undefined && given.tolerance !== undefined)
    throw new UsageError('--tolerance is for --check; add that, with a stored result');
  const gate = given.check === undefined ? undefined : new Gate(given.check, given);
  const options = { ...given, ...gate?.defaults() };
  const contenders = contendersOf(options, goalOf(options.goal ?? 'time'), { needsRival: !gate });
  gate?.requireAny(contenders.map(({ name }) => name));
  const baseline = (contenders.find(({ name }) => name === DEFAULT) ?? contenders[0])?.name ?? DEFAULT;
  return inScratch(async (scratch) => {
    const task = taskOf(command, baseline, scratch, options);
    const race =
      gate || options.runs !== undefined
        ? undefined
        : new Race(baseline, goalMetric(task), contenders.length, metricsOf(task));
    const measurement = await run(task, contenders, race, options);
    requireBaseline(measurement, task, options.signal);
    const warnings = [
      ...(options.signal?.aborted ? ['interrupted: these are the runs so far'] : []),
      ...environmentWarnings(),
      ...behaviourWarnings(task.workload.user, baseline),
      ...noiseWarnings(measurement),
    ];
    const deploy = (winner: string): string[] =>
      contenders.filter(({ name }) => name === winner).flatMap((contender) => linesFor(contender, command));
    const verdict = withCommandFaults(verdictOf(measurement, deploy, race?.chance), task, measurement);
    return gate
      ? gate.judge({ ...measurement, warnings }, verdict, options.signal?.aborted)
      : { ...measurement, warnings, verdict };
  });
}
