// The memory suite's pools of idle processes: see bench/workloads/memory/idle_pool.py.

import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { findProgram } from '../../lib/allocators/interception.js';
import { type Scale, scaler } from '../../lib/measure/bench.js';
import type { Workload } from '../../lib/measure/workload.js';
import { packageRoot } from '../../lib/paths.js';
import { formatSeconds, MiB } from '../../lib/units.js';
import { intervalSeconds } from './memory-shapes.js';
import { GROUPS, OWN } from './memory-targets.js';
import { python } from './tools.js';

/** Debian keeps each version's server off the path. */
const DEBIAN_VERSIONS = '/usr/lib/postgresql';

/** The folder that has `postgres` and `initdb`. */
export function postgresPrograms(): string | undefined {
  const versions = existsSync(DEBIAN_VERSIONS) ? readdirSync(DEBIAN_VERSIONS) : [];
  const newestFirst = versions.sort((a, b) => Number(b) - Number(a));
  const found = ['initdb', ...newestFirst.map((version) => join(DEBIAN_VERSIONS, version, 'bin/initdb'))]
    .map((program) => findProgram(program))
    .find(Boolean);
  return found && dirname(found);
}

export function poolWorkloads(scale: Scale, scratch: string): Workload[] {
  const [connections, workers] = [scaler(scale)(3, 40, 40), scaler(scale)(3, 16, 16)];
  const restMs = scaler(scale)(100, 3000, 3000);
  const pool = (name: string, processes: number, work: string, ...more: string[]): Workload => ({
    name,
    group: GROUPS.pools,
    description: `${work}; then all idle for ${formatSeconds(restMs / 1000)}`,
    command: [
      ...[python(), join(packageRoot, 'bench/workloads/memory/idle_pool.py')],
      ...[name, scratch, String(processes), String(restMs), ...more],
    ],
    variables: { PYTHONHASHSEED: '0' },
    memoryBytes: scaler(scale)(128, 512, 512) * MiB,
    untimed: true,
    sampled: { intervalSeconds: 5 * intervalSeconds(scale), generationsSkipped: 1 },
    appliesTo: (allocator) => allocator.name !== OWN,
  });
  const programs = postgresPrograms();
  return [
    {
      ...pool(
        'postgres',
        connections,
        `PostgreSQL answers 20 queries on each of ${connections} connections`,
        programs ?? '',
      ),
      sitsOut: () =>
        programs ? undefined : 'postgresql is not installed; install that package to run this workload',
    },
    pool('prefork', workers, `a Python web server forks ${workers} workers, and each serves 20 pages`),
  ];
}
