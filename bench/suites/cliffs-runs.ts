// Runs made-up programs, many at a time.

import { Allowance, allEnded } from '../../lib/measure/allowance.js';
import { memoryRoom } from '../../lib/measure/machine.js';
import { plan } from '../../lib/measure/plan.js';
import { standingOf } from '../../lib/measure/promise.js';
import { makeRun } from '../../lib/measure/run.js';
import { type Contest, type MeasureOptions, resultsOf } from '../../lib/measure/runner.js';
import type { Trial } from '../../lib/measure/trial.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile } from '../../lib/paths.js';
import { MiB } from '../../lib/units.js';
import { ANVIL } from './anvil-targets.js';
import { argumentsOf, askedBytes, type Program, textOf } from './cliffs-program.js';
import type { Look } from './cliffs-search.js';
import { Turns } from './cliffs-turns.js';

/** Only one of them works at a time. The others pause or rest. */
const MOST_AT_ONCE = 24;

/** More than most programs touch. On a virtual machine, memory that has not lately been used is far slower. */
const TOUCHED_AT_FIRST = 320 * MiB;

/** Three of Anvil's warm periods; and the time for which it waits for a program that has paused, up to ten seconds in all. */
export const REST_MS = 3000;
const restOf = ({ pause }: Program): number => Math.min(REST_MS + 2 * pause, 10_000);

export function workloadOf(name: string, group: string, program: Program, turn = ''): Workload {
  return {
    name,
    group,
    description: textOf(program),
    command: [builtFile('workload-cliffs'), turn, String(restOf(program)), ...argumentsOf(program)],
    harness: true,
    untimed: true,
    // An allocator may make all of it resident, and keep as much again.
    memoryBytes: 2 * askedBytes(program),
    sampled: {
      intervalSeconds: program.workers > 0 ? 0.02 : 0.05,
      figures: (timeline) => ({ restingBytes: timeline.at(timeline.mark('end')) }),
    },
  };
}

/** Gives a `Look` for each name. All of them share the machine. */
export function looker(
  { entrants, runs }: Contest,
  rival: string,
  { signal, onProgress, hugePages = true }: MeasureOptions,
): (name: string) => Look {
  const allowance = new Allowance(MOST_AT_ONCE, memoryRoom().bytes);
  const turns = new Turns();
  const peaks = new Map<string, number>();
  const progress = { done: 0, total: 0 };
  return (name) => async (program, care) => {
    const workload = workloadOf(name, '', program);
    const { trials, runs: planned } = plan(workload, entrants, care === 'careful' ? runs : 1);
    const keyOf = ({ allocator }: Trial): string => `${name} ${allocator}`;
    progress.total += planned.length;
    const made = planned.map((run) =>
      allowance.run(workload.memoryBytes, () =>
        turns.take(async (turn) => {
          signal?.throwIfAborted();
          onProgress?.({ ...progress, workload: name, allocator: run.trial.allocator });
          const memoryBytes = peaks.get(keyOf(run.trial)) ?? Math.min(workload.memoryBytes, TOUCHED_AT_FIRST);
          const own: Trial = {
            ...run.trial,
            workload: { ...workloadOf(name, '', program, turn), memoryBytes },
          };
          await makeRun({ ...run, trial: own }, hugePages, signal && AbortSignal.any([signal]));
          if (own.stopped) run.trial.stopped = own.stopped;
          progress.done++;
        }),
      ),
    );
    await allEnded(made);
    for (const trial of trials)
      peaks.set(keyOf(trial), Math.max(0, ...trial.runs.map((run) => run.peakRssBytes)));
    // A thousand curves would make the stored result many times as large.
    for (const run of trials.flatMap((trial) => trial.runs)) delete run.rssOverTime;
    const results = resultsOf(trials, 'glibc');
    return { program, results, standing: standingOf(results, ANVIL, rival) };
  };
}
