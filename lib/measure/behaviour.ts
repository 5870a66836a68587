// What the outcomes of a user's command say: of an allocator, or of the command itself.

import { rename } from 'node:fs/promises';
import { differingLines } from './differences.js';
import type { Result } from './result.js';
import type { Trial } from './trial.js';
import type { Outcome, UserCommand } from './workload.js';

/** After so many failures in a row, more runs would show nothing new. */
const SURE_FAILURES = 3;

const OTHER_OUTPUT = 'its output differs from that under';

export function failedOnOutput(result: Result): boolean {
  return result.status === 'failed' && result.reason.startsWith(OTHER_OUTPUT);
}

/**
 * Called while the output of a run is still in its file. It keeps the baseline's first, and compares with that the
 * first of each allocator's that differs.
 */
export async function noteOutput(
  user: UserCommand,
  baseline: string,
  { allocator, output }: Pick<Outcome, 'allocator' | 'output'>,
): Promise<Outcome['differences']> {
  if (output === '') return undefined;
  const [usual, ...later] = finishedUnder(user, baseline);
  const kept = `${user.output}.baseline`;
  if (allocator === baseline && !usual) await rename(user.output, kept);
  const tellsMore =
    usual &&
    allocator !== baseline &&
    output !== usual.output &&
    later.every((each) => each.output === usual.output) &&
    !finishedUnder(user, allocator).some(({ differences }) => differences);
  return tellsMore ? differingLines(kept, user.output) : undefined;
}

function finishedUnder({ outcomes }: UserCommand, allocator: string): Outcome[] {
  return outcomes.filter((each) => each.allocator === allocator && each.exitCode !== null);
}

/** The failures since it last worked, where it has stopped working under an allocator that did, and under the baseline. */
function lastingFailures({ outcomes }: UserCommand, baseline: string): Outcome[] {
  const split = outcomes.findLastIndex(({ failure }) => failure === undefined) + 1;
  const [before, since] = [outcomes.slice(0, split), outcomes.slice(split)];
  const fails = (name: string, among: Outcome[]): boolean =>
    among.some(({ allocator, failure }) => allocator === name && failure !== undefined);
  const lasting =
    since.length >= Math.min(before.length, SURE_FAILURES) &&
    fails(baseline, since) &&
    !fails(baseline, before) &&
    before.some(({ allocator, failure }) => failure === undefined && fails(allocator, since));
  return lasting ? since : [];
}

export function isSurelyNotRepeatable(user: UserCommand, baseline: string): boolean {
  return lastingFailures(user, baseline).length >= SURE_FAILURES;
}

/** How it has failed since it worked; undefined if it is repeatable. */
export function whyNotRepeatable(user: UserCommand, baseline: string): string | undefined {
  return lastingFailures(user, baseline).find(({ allocator }) => allocator === baseline)?.failure;
}

/** How it fails, if it does so every time under the baseline. */
export function whyAlwaysFailing(user: UserCommand, baseline: string): string | undefined {
  const outcomes = finishedUnder(user, baseline);
  return outcomes.every(({ failure }) => failure !== undefined) ? outcomes[0]?.failure : undefined;
}

/** Fails the trials that behave unlike the baseline's. Where the command is to blame, it skips them all. */
export function failUnlikeBaseline(trials: readonly Trial[], baseline: Trial, user: UserCommand): void {
  if (baseline.stopped) return;
  if (whyNotRepeatable(user, baseline.allocator) !== undefined) {
    for (const trial of trials)
      trial.stopped = { status: 'skipped', reason: 'the command is not repeatable' };
    return;
  }
  const usual = finishedUnder(user, baseline.allocator);
  const status = Math.min(...usual.map(({ exitCode }) => exitCode ?? 0));
  // One run cannot show that the output is steady.
  const steady = usual.length > 1 && usual.every(({ output }) => output === usual[0]?.output);
  for (const trial of trials.filter((each) => !each.stopped && each !== baseline)) {
    const runs = [...(trial.warmups ?? []), ...trial.runs];
    const odd = runs.find((run) => run.exitCode !== status);
    if (odd)
      trial.stopped = {
        status: 'failed',
        reason: `its exit status differs: ${odd.exitCode}, and ${status} under ${baseline.allocator}`,
      };
    else if (steady && runs.some(({ output }) => output !== usual[0]?.output))
      trial.stopped = {
        status: 'failed',
        reason: `${OTHER_OUTPUT} ${baseline.allocator}`,
      };
  }
}

export function behaviourWarnings(user: UserCommand, baseline: string): string[] {
  if (whyNotRepeatable(user, baseline) !== undefined) return [];
  const { server, restSeconds } = user;
  const outcomes = finishedUnder(user, baseline);
  const failing = outcomes.find(({ failure }) => failure !== undefined);
  const [, lastWords] = /: (.*)/.exec(failing?.failure ?? '') ?? [];
  const sometimes = outcomes.some(({ failure }) => failure === undefined) ? 'sometimes ' : '';
  return [
    outcomes.some(({ output }) => output !== outcomes[0]?.output) &&
      "the command's output varies from run to run, so only its exit status is checked",
    failing &&
      `the command ${sometimes}exits with status ${failing.exitCode} under ${baseline} too${lastWords ? ` (${lastWords})` : ''}; check that it does the work that you mean`,
    restSeconds > 0 &&
      outcomes.length > 0 &&
      !outcomes.some(({ rested }) => rested) &&
      'the command leaves nothing running to rest, so its resting memory is that just before it ends; end it with a pause, or give --load',
    server?.hasNoSocket && 'no socket of the server was seen listening; check that the load reaches it',
    server?.ignoresSigterm && 'the server outlasted SIGTERM by 5 seconds, and was killed',
  ].filter((warning) => typeof warning === 'string');
}
