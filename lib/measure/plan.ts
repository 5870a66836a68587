import { shuffle } from 'simple-statistics';
import { findProgram, obstacleTo, whyNoEffect } from '../allocators/interception.js';
import { type Entrant, listed } from './entrants.js';
import type { Contender } from './launch.js';
import type { Trial } from './trial.js';
import type { Workload } from './workload.js';

export interface PlannedRun {
  trial: Trial;
  contender: Contender;
  purpose: 'training' | 'warm-up' | 'round' | 'timed' | 'counted';
  /** The rounds before its own. */
  rounds?: number;
}

/** What one workload comes to, as single runs in the order that they will be made. */
export interface Plan {
  trials: Trial[];
  runs: PlannedRun[];
  /** One run of each, for further rounds. */
  round: PlannedRun[];
}

function whyNotRunnable({ command, user }: Workload): (contender: Contender) => string | undefined {
  const [name = ''] = command;
  if (!findProgram(name)) return () => `${name} is not installed; install it to run this workload`;
  const obstacle = obstacleTo(command);
  return ({ variables }) => {
    if (!user) return obstacle?.why;
    const why = whyNoEffect(obstacle, variables);
    return why && `it would intercept nothing: ${why}`;
  };
}

export function plan(workload: Workload, entrants: Entrant[], rounds: number): Plan {
  const { training, counted, timedCommand, repeats = 1 } = workload;
  const obstacleFor = whyNotRunnable(workload);
  const trials: Trial[] = [];
  const round: PlannedRun[] = [];
  for (const entrant of entrants.filter(({ allocator }) => workload.appliesTo?.(allocator) ?? true)) {
    const trial: Trial = { workload, allocator: entrant.allocator.name, runs: [] };
    const reason =
      'missing' in entrant
        ? entrant.missing
        : (obstacleFor(entrant.contender) ?? workload.sitsOut?.(entrant.allocator));
    trials.push(trial);
    if (reason !== undefined) {
      trial.stopped = { status: 'skipped', reason };
    } else if ('contender' in entrant) {
      const variables = {
        ...workload.variables,
        ...entrant.contender.variables,
        ...(training?.allocator === trial.allocator && training.variables),
      };
      round.push({ trial, contender: { ...entrant.contender, variables }, purpose: 'round' });
    }
  }
  const countedUnder = entrants.map(listed).flatMap((each) => (counted?.under(each) ? each.name : []));
  const extra = (purpose: PlannedRun['purpose'], wanted: (allocator: string) => unknown): PlannedRun[] =>
    round.filter(({ trial }) => wanted(trial.allocator)).map((run) => ({ ...run, purpose }));
  const times = (count: number, runs: (index: number) => PlannedRun[]): PlannedRun[] =>
    Array.from({ length: count }, (_, index) => runs(index)).flat();
  return {
    trials,
    round,
    runs: [
      ...times(training?.runs ?? 0, () =>
        extra('training', (allocator) => allocator === training?.allocator),
      ),
      ...times(workload.user?.warmups ?? 0, () => extra('warm-up', () => true)),
      ...times(Math.min(rounds * repeats, workload.mostRuns ?? Infinity), (before) =>
        shuffle(round).map((run) => ({ ...run, rounds: before })),
      ),
      ...extra('timed', () => timedCommand),
      ...extra('counted', (allocator) => countedUnder.includes(allocator) && findProgram('valgrind')),
    ],
  };
}
