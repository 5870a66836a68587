import { type BenchOptions, type Scale, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import { judge, target } from '../../lib/measure/targets.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile } from '../../lib/paths.js';
import { formatSeconds, formatSize, KiB, MiB } from '../../lib/units.js';
import { ANVIL, ifEntered, usualRival } from './anvil-targets.js';

/** Each group is a workload of bench/workloads/general/patterns.hpp. These are the most of glibc's time that it may take. */
const LIMITS = { columns: 1.15, bursts: 1.25 } as const;

const [COLUMNS, BURSTS] = [64, 5];

function workloads(scale: Scale): Workload[] {
  const scaled = scaler(scale);
  const pattern = (group: keyof typeof LIMITS, label: string, bytes: number, count: number) => ({
    name: `${group}-${label.replaceAll(/[\s,]/g, '')}`,
    group,
    command: [builtFile('workload-general'), group, String(bytes), String(count)],
    harness: true,
    selfMeasured: true,
  });
  const sizes =
    scale === 'quick'
      ? [4 * KiB, 64 * KiB]
      : [4 * KiB, 16 * KiB, 40 * KiB, 64 * KiB, 256 * KiB, MiB, 4 * MiB];
  const burstBytes = scaled(8, 192, 192) * MiB;
  return [
    ...sizes.map((bytes) => ({
      ...pattern('columns', formatSize(bytes), bytes, scaled(1e6, 1e8, 2e8)),
      description: `read row by row across ${COLUMNS} arrays of ${formatSize(bytes)}`,
      memoryBytes: 2 * COLUMNS * bytes,
      repeats: scaled(1, 2, 3),
    })),
    ...(scale === 'quick' ? [10] : [1000, 5000]).map((gapMs) => ({
      ...pattern('bursts', formatSeconds(gapMs / 1000), burstBytes, gapMs),
      description: `fill and free ${formatSize(burstBytes)} of buffers ${BURSTS} times, with ${formatSeconds(gapMs / 1000)} after each; the first two do not count`,
      memoryBytes: 2 * burstBytes,
      pacedSeconds: (BURSTS * gapMs) / 1000,
    })),
  ];
}

function patternTargets(measurement: Measurement): Target[] {
  const goals = measurement.workloads.map(({ name, group }) =>
    target(
      `anvil: time against glibc's, ${name}`,
      'at most',
      LIMITS[group as keyof typeof LIMITS],
      ({ time }) => time(name, ANVIL) / time(name, 'glibc'),
    ),
  );
  return judge(measurement, ifEntered(measurement, goals));
}

/** Measures the processor time of work that makes few calls, but depends on where its blocks lie and on their being resident. */
export async function benchPatterns(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  return measure(
    {
      name: 'patterns',
      workloads: workloads(scale),
      allocators: ['glibc', usualRival(), ANVIL],
      runs: scaler(scale)(1, 1, 3),
      settings: { scale },
      targets: patternTargets,
    },
    options,
  );
}
