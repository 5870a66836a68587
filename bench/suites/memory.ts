import { namesOfKind } from '../../lib/allocators/catalogue.js';
import { inScratch } from '../../lib/files.js';
import { type BenchOptions, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Measurement } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import { poolWorkloads } from './memory-pools.js';
import { redisJemalloc, serviceWorkloads } from './memory-services.js';
import { latencySize, shapeWorkloads } from './memory-shapes.js';
import { memoryTargets, OWN } from './memory-targets.js';

/** Measures RSS over time under Anvil and its peers: after bursts, under a steady load, and in real services. */
export async function benchMemory(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  const measurement = await inScratch((scratch) =>
    measure(
      {
        name: 'memory',
        workloads: [
          ...shapeWorkloads(scale),
          ...serviceWorkloads(scale, scratch),
          ...poolWorkloads(scale, scratch),
        ],
        allocators: [...namesOfKind('stock', 'current', 'lean', 'general'), OWN],
        ownAllocators: [{ name: OWN, allocator: 'glibc', variables: { LD_PRELOAD: '' } }],
        runs: scaler(scale)(1, 1, 3),
        settings: { scale, latencySize: latencySize(scale) },
        targets: memoryTargets,
      },
      options,
    ),
  );
  const allocators = measurement.allocators.map((each) => {
    if (each.name !== OWN) return each;
    const version = redisJemalloc();
    return { ...each, version: version ? `${version} in Redis` : null };
  });
  return { ...measurement, allocators };
}
