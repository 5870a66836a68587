import type { PlannedRun } from './plan.js';

/**
 * Groups the runs that are made at the same time, keeping their order. Those of a workload that runs `together` share
 * a batch, as far as `roomBytes` allows; every other run is alone.
 */
export function batchesOf(planned: readonly PlannedRun[], roomBytes: number): PlannedRun[][] {
  const batches: PlannedRun[][] = [];
  for (const run of planned) {
    const { workload } = run.trial;
    const last = batches.at(-1);
    const joins =
      workload.together &&
      last?.every(({ trial }) => trial.workload === workload && trial !== run.trial) &&
      (last.length + 1) * workload.memoryBytes <= roomBytes;
    if (last && joins) last.push(run);
    else batches.push([run]);
  }
  return batches;
}
