// Makes one planned run, and enters it in its trial.

import { HeapsmithError } from '../errors.js';
import { noteOutput } from './behaviour.js';
import { countInstructions, type LaunchOptions, launch, type Run } from './launch.js';
import { describeEnding, failureOf, lastWordsOf, RunFailure, runShell } from './launcher.js';
import { memoryRoom } from './machine.js';
import type { PlannedRun } from './plan.js';
import { serve } from './server.js';
import type { UserCommand, Workload } from './workload.js';

/** Far above the slowest peer on the largest workload, so only a hung run meets it. */
export const TIME_LIMIT_SECONDS = 600;

async function prepareRun(
  { prepare, timeLimitSeconds }: UserCommand,
  signal: AbortSignal | undefined,
): Promise<void> {
  if (prepare === undefined) return;
  const failure = failureOf(
    await runShell(prepare, { signal, timeLimitSeconds: Math.max(timeLimitSeconds, TIME_LIMIT_SECONDS) }),
  );
  if (failure) throw new HeapsmithError(`the prepare command ${failure}. Mend it, or end it with || true`);
}

async function setUp(workload: Workload): Promise<void> {
  await workload.setUp?.().catch((error: unknown) => {
    throw error instanceof HeapsmithError ? new RunFailure(`could not be set up: ${error.message}`) : error;
  });
}

async function runUserCommand(
  { trial, contender, purpose }: PlannedRun,
  user: UserCommand,
  shared: LaunchOptions,
): Promise<Run> {
  const { allocator, workload, warmups } = trial;
  const { timeLimitSeconds, input, output, server, outcomes } = user;
  const options = {
    ...shared,
    timeLimitSeconds,
    input,
    output,
    restSeconds: purpose === 'round' ? user.restSeconds : 0,
    // What it needs is known only once it has run.
    touchBytes: Math.min(warmups?.[0]?.peakTreeBytes ?? 0, memoryRoom().bytes / 2),
  };
  await prepareRun(user, shared.signal);
  try {
    const run = await (server
      ? serve(workload.command, contender, server, options)
      : launch(workload.command, contender, { ...options, ofUser: true }));
    const lastWords = lastWordsOf(run.stderr);
    const failure =
      run.exitCode === 0 ? undefined : `${describeEnding(run)}${lastWords ? `: ${lastWords}` : ''}`;
    const { exitCode, rested } = run;
    const outcome = { allocator, exitCode, output: user.ignoresOutput ? '' : run.output, failure, rested };
    outcomes.push({ ...outcome, differences: await noteOutput(user, workload.baseline ?? '', outcome) });
    return { ...run, output: outcome.output, stderr: '' };
  } catch (error) {
    if (error instanceof RunFailure)
      outcomes.push({ allocator, exitCode: null, output: '', failure: error.message, rested: false });
    throw error;
  }
}

export async function makeRun(
  planned: PlannedRun,
  hugePages: boolean,
  signal: AbortSignal | undefined,
): Promise<void> {
  const { trial, contender, purpose } = planned;
  const {
    command,
    timedCommand = command,
    counted,
    harness,
    user,
    sampled,
    together,
    warmsUp,
  } = trial.workload;
  const options: LaunchOptions = {
    harness,
    sampled,
    hugePages,
    signal,
    touchBytes: together || warmsUp ? 0 : trial.workload.memoryBytes,
    timeLimitSeconds: TIME_LIMIT_SECONDS + Math.ceil(trial.workload.pacedSeconds ?? 0),
  };
  const run = (): Promise<Run> =>
    user ? runUserCommand(planned, user, options) : launch(command, contender, options);
  try {
    await setUp(trial.workload);
    if (purpose === 'round') trial.runs.push(await run());
    else if (purpose === 'warm-up') trial.warmups = [...(trial.warmups ?? []), await run()];
    else if (purpose === 'training') await launch(command, contender, { ...options, touchBytes: 0 });
    else if (purpose === 'timed') trial.timedRun = await launch(timedCommand, contender, options);
    else if (counted)
      trial.instructions = await countInstructions(counted.command, counted.function, contender, options);
  } catch (error) {
    if (!(error instanceof RunFailure)) throw error;
    trial.stopped = { status: 'failed', reason: error.message };
  }
}
