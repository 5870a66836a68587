// Further rounds, for the targets that the first ones left unclear.

import { shuffle } from 'simple-statistics';
import { FEWEST_RUNS } from './estimate.js';
import type { Plan, PlannedRun } from './plan.js';
import type { Target } from './result.js';
import type { Workload } from './workload.js';

/** What `--full` spends on them, unless it is given a number of runs or a budget. */
export const USUAL_BUDGET_SECONDS = 1800;
/** Enough to tell 3% where runs vary by 15%. */
export const MOST_SETTLING_ROUNDS = 400;
/** Each look is one more chance of a wrong verdict, so the rounds grow by this factor from one to the next. */
const GROWTH = 1.5;

const workloadOf = ({ round }: Plan): Workload | undefined => round[0]?.trial.workload;
const roundsOf = ({ trials }: Plan): number => Math.max(0, ...trials.map(({ runs }) => runs.length));

/**
 * Gives one round at a time, until no target awaits a workload. The workloads take turns, so that they share any
 * budget. A round has every allocator, since figures from different times cannot be compared.
 */
export function* furtherRounds(plans: readonly Plan[], targets: () => Target[]): Generator<PlannedRun[]> {
  const given = new Map(plans.map((each) => [each, roundsOf(each)]));
  for (;;) {
    const awaited = targets().flatMap(({ awaits = [] }) => awaits);
    const open = [...given].filter(
      ([each, made]) => made < MOST_SETTLING_ROUNDS && awaited.includes(workloadOf(each)?.name ?? ''),
    );
    // Those with a cap on their rounds are long, and would leave none of the budget to the others.
    const short = open.filter(([each]) => workloadOf(each)?.mostRuns === undefined);
    const due = (short.length > 0 ? short : open).flatMap(([each, made]) => {
      const wanted = made < FEWEST_RUNS ? FEWEST_RUNS : Math.ceil(GROWTH * made);
      const more = Math.min(wanted, MOST_SETTLING_ROUNDS) - made;
      given.set(each, made + more);
      return Array.from({ length: more }, (_, turn) => ({ turn: turn / more, round: each.round }));
    });
    if (due.length === 0) return;
    for (const { round } of due.sort((a, b) => a.turn - b.turn)) yield shuffle(round);
  }
}
