// Runs made-up programs, many at a time.

import { Allowance, allEnded } from '../../lib/measure/allowance.js';
import { memoryRoom } from '../../lib/measure/machine.js';
import { plan } from '../../lib/measure/plan.js';
import { standingOf } from '../../lib/measure/promise.js';
import { makeRun } from '../../lib/measure/run.js';
import { type Contest, type MeasureOptions, resultsOf } from '../../lib/measure/runner.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile } from '../../lib/paths.js';
import { ANVIL } from './anvil-targets.js';
import { argumentsOf, askedBytes, type Program, textOf } from './cliffs-program.js';
import type { Look } from './cliffs-search.js';

/** Only one of them works at a time. The others wait for their turn, pause or rest. */
const MOST_AT_ONCE = 24;

/** Three of Anvil's warm periods. */
export const REST_MS = 3000;

export function workloadOf(name: string, group: string, program: Program): Workload {
  const file = builtFile('workload-cliffs');
  return {
    name,
    group,
    description: textOf(program),
    // They take turns by a lock on their own file.
    command: [file, file, String(REST_MS), ...argumentsOf(program)],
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
  const peaks = new Map<string, number>();
  const progress = { done: 0, total: 0 };
  return (name) => async (program, care) => {
    const workload = workloadOf(name, '', program);
    const careful = care === 'careful';
    const { trials, runs: planned } = plan(
      { ...workload, warmsUp: !careful, ...(careful && { memoryBytes: peaks.get(name) ?? 0 }) },
      entrants,
      careful ? runs : 1,
    );
    progress.total += planned.length;
    const made = planned.map((run) =>
      allowance.run(workload.memoryBytes, async () => {
        signal?.throwIfAborted();
        onProgress?.({ ...progress, workload: name, allocator: run.trial.allocator });
        await makeRun(run, hugePages, signal && AbortSignal.any([signal]));
        progress.done++;
      }),
    );
    await allEnded(made);
    peaks.set(name, Math.max(0, ...trials.flatMap((trial) => trial.runs.map((run) => run.peakRssBytes))));
    // A thousand curves would make the stored result many times as large.
    for (const run of trials.flatMap((trial) => trial.runs)) delete run.rssOverTime;
    const results = resultsOf(trials, 'glibc');
    return { program, results, standing: standingOf(results, ANVIL, rival) };
  };
}
