import { geometricMean } from 'simple-statistics';
import { inScratch } from '../../lib/files.js';
import { type BenchOptions, scaleOf, scaler } from '../../lib/measure/bench.js';
import { type Figure, ofThose } from '../../lib/measure/figures.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { measure, refuseWhatCannotFit } from '../../lib/measure/runner.js';
import { judge, target } from '../../lib/measure/targets.js';
import { ANVIL } from './anvil-targets.js';
import { appsWorkloads } from './apps-workloads.js';
import { largestHeap, SAMPLE, serviceGoals } from './inspect-targets.js';

/** Each with sampling, and without. */
export const SAMPLERS = {
  anvil: ['anvil-sampling', ANVIL],
  jemalloc: ['jemalloc-sampling', 'jemalloc'],
} as const;

function samplingTargets(measurement: Measurement): Target[] {
  const costs = (time: Figure, [sampling, plain]: readonly [string, string]): number[] =>
    measurement.workloads.map(({ name }) => time(name, sampling) / time(name, plain));
  const meanCost = (time: Figure, pair: readonly [string, string]): number =>
    ofThose((...ratios) => geometricMean(ratios), costs(time, pair));
  const name = 'sampling at 512K: time against none';
  return judge(measurement, [
    target(`${name}, geometric mean`, 'at most', 1.01, ({ time }) => meanCost(time, SAMPLERS.anvil)),
    target(`${name}, worst case`, 'at most', 1.03, ({ time }) => costs(time, SAMPLERS.anvil)),
    target(
      "sampling at 512K: that mean over the same for jemalloc's profiler",
      'at most',
      1,
      ({ time }) => meanCost(time, SAMPLERS.anvil) / meanCost(time, SAMPLERS.jemalloc),
    ),
  ]);
}

/** Measures what sampling costs real programs, beside jemalloc's profiler; and `stats` and `snapshot` on a service. */
export function benchInspect(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  if (!options.workloads)
    refuseWhatCannotFit([{ name: 'the service', memoryBytes: 1.25 * largestHeap(scale) }], 'Use --quick');
  return inScratch(async (scratch) => {
    const workloads = await appsWorkloads(scale, scratch);
    const measurement = await measure(
      {
        name: 'inspect',
        workloads,
        allocators: Object.values(SAMPLERS).flatMap((pair) => pair.toReversed()),
        ownAllocators: [
          { name: SAMPLERS.anvil[0], allocator: ANVIL, variables: { ANVIL_SAMPLE: String(SAMPLE) } },
          {
            name: SAMPLERS.jemalloc[0],
            allocator: 'jemalloc',
            variables: { MALLOC_CONF: `prof:true,lg_prof_sample:${Math.log2(SAMPLE)}` },
          },
        ],
        runs: scaler(scale)(4, 5, 10),
        settings: { scale },
        targets: samplingTargets,
      },
      options,
    );
    const goals = options.workloads ? [] : await serviceGoals(scale, scratch);
    return { ...measurement, targets: [...measurement.targets, ...judge(measurement, goals)] };
  });
}
