// The memory suite's workloads in C++: see bench/workloads/memory/main.cpp.

import { type Scale, scaler } from '../../lib/measure/bench.js';
import type { Timeline } from '../../lib/measure/timeline.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile } from '../../lib/paths.js';
import { formatSeconds, formatSize, MiB } from '../../lib/units.js';
import { GROUPS, NAMES, OWN } from './memory-targets.js';

export const restMs = (scale: Scale): number => scaler(scale)(300, 10_000, 10_000);
export const latencySize = (scale: Scale): number => scaler(scale)(8, 256, 256) * MiB;

/** Often enough to follow a second's decay, and seldom enough to leave a timed run its cores. */
export const intervalSeconds = (scale: Scale): number => scaler(scale)(0.01, 0.05, 0.05);

/** How a workload that ends in a rest is run. */
export function resting(scale: Scale): Required<Pick<Workload, 'group' | 'together' | 'sampled'>> {
  return {
    group: GROUPS.resting,
    together: true,
    sampled: {
      intervalSeconds: intervalSeconds(scale),
      figures: (timeline) => ({ restingBytes: timeline.at(timeline.mark('end')) }),
    },
  };
}

/** The means of the second tenth and of the last, which are minutes at the full size. */
export function steadyFigures(timeline: Timeline): Record<string, number> {
  const begin = timeline.mark('begin');
  const tenth = (timeline.mark('end') - begin) / 10;
  const meanOf = (index: number): number => timeline.mean(begin + index * tenth, begin + (index + 1) * tenth);
  return { earlyBytes: meanOf(1), lateBytes: meanOf(9) };
}

export function shapeWorkloads(scale: Scale): Workload[] {
  const scaled = scaler(scale);
  const shape = (kind: string, bytes: number, milliseconds: number): Omit<Workload, 'description'> => ({
    name: kind,
    group: 'shapes',
    command: [builtFile('workload-memory'), kind, String(bytes), String(milliseconds)],
    harness: true,
    memoryBytes: 2 * bytes,
    appliesTo: ({ name }) => name !== OWN,
  });
  const [burstBytes, steadyBytes] = [scaled(8, 240, 240) * MiB, scaled(8, 96, 96) * MiB];
  const [latencyMs, steadyMs] = [scaled(100, 4000, 4000), scaled(500, 60_000, 600_000)];
  const [size, rest] = [formatSize(burstBytes), formatSeconds(restMs(scale) / 1000)];
  // Unlike that of a service, the resting RSS of these is the same from run to run.
  const restingOnce = { ...resting(scale), mostRuns: 1 };
  const burst = (kind: string, description: string): Workload => ({
    ...shape(kind, burstBytes, restMs(scale)),
    ...restingOnce,
    name: `burst-${kind}`,
    description: `${description}; then rest for ${rest}`,
  });
  return [
    burst('own', `make ${size} of small objects, and free all but the last`),
    burst('handoff', `make ${size} of small objects and sleep, while another thread frees all but the last`),
    burst('survivors', `make ${size} of small objects, and free all but one in 300`),
    burst('large', `make ${size} of blocks of 128 KiB to 16 MiB, and free all but the last`),
    burst(
      'threads',
      `64 threads make ${size} of small objects between them, and each frees all but its last`,
    ),
    {
      ...shape(NAMES.quiet, burstBytes, restMs(scale)),
      ...restingOnce,
      description: `make ${size} of small objects, free them all and rest for ${rest}; then count wake-ups for as long`,
    },
    {
      ...shape(NAMES.latency, latencySize(scale), latencyMs),
      description: `time a call every 10 µs for ${formatSeconds(latencyMs / 1000)}, from when another thread starts to free ${formatSize(latencySize(scale))}; the tail is the 99.99th percentile`,
      untimed: true,
      sampled: { intervalSeconds: intervalSeconds(scale) },
    },
    {
      ...shape(NAMES.steady, steadyBytes, steadyMs),
      description: `4 threads replace blocks of up to 1 MiB among about ${formatSize(steadyBytes)}, at a fixed pace for ${formatSeconds(steadyMs / 1000)}; early is the second tenth, and late the last`,
      together: true,
      mostRuns: 1,
      pacedSeconds: steadyMs / 1000,
      sampled: { intervalSeconds: scaled(0.01, 0.1, 0.25), figures: steadyFigures },
    },
  ];
}
