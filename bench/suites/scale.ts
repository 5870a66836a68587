import { availableParallelism } from 'node:os';
import type { Allocator } from '../../lib/allocators/catalogue.js';
import { type BenchOptions, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Measurement } from '../../lib/measure/result.js';
import { chooseWorkloads, measure } from '../../lib/measure/runner.js';
import { COUNTING, workOf } from '../../lib/measure/scaling.js';
import { listOf } from '../../lib/options.js';
import { ANVIL, usualRival } from './anvil-targets.js';
import { scaleTargets } from './scale-targets.js';
import { limitMs, PRETENDED_PROCESSORS, type ScaleWorkload, scaleWorkloads } from './scale-workloads.js';

const countingBuild: Allocator = {
  name: COUNTING,
  kind: 'general',
  summary: 'Anvil, counting what keeps it from using many cores',
  library: { from: 'build', file: 'libanvil-counting.so' },
};

/** A row says little without its neighbours, so they are chosen by shape, or by shape and size. */
function chosen(workloads: ScaleWorkload[], names: readonly string[] | undefined): ScaleWorkload[] {
  const namesOf = ({ point }: ScaleWorkload): string[] => [point.shape, workOf(point)];
  const known = [...new Set(workloads.flatMap(namesOf))].map((name) => ({ name }));
  const wanted = chooseWorkloads(known, names);
  return workloads.filter((workload) => wanted.some(({ name }) => namesOf(workload).includes(name)));
}

/** Measures the work done against the number of threads, and counts what would hold Anvil back on more cores. */
export async function benchScale(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  const entered = listOf('allocators', options.allocators ?? ['glibc', usualRival(), ANVIL]);
  const counts = entered.some((each) => typeof each === 'string' && each.trim().toLowerCase() === ANVIL);
  const workloads = chosen(scaleWorkloads(scale, availableParallelism()), options.workloads);
  return measure(
    {
      name: 'scale',
      workloads: workloads.filter(({ point }) => counts || !point.counts),
      allocators: [],
      ownAllocators: [countingBuild],
      runs: scaler(scale)(1, 3, 5),
      settings: { scale, limitMs: limitMs(scale), pretendedProcessors: PRETENDED_PROCESSORS },
      targets: scaleTargets,
    },
    { ...options, workloads: undefined, allocators: counts ? [...entered, COUNTING] : entered },
  );
}
