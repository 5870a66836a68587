// The part of the collections suite that builds Apache Arrow columns.

import { existsSync, readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import type { Allocator } from '../../lib/allocators/catalogue.js';
import { inProcess, peerInProcess, type Scale, scaler } from '../../lib/measure/bench.js';
import { type Goal, target } from '../../lib/measure/targets.js';
import type { Workload } from '../../lib/measure/workload.js';
import { packageRoot } from '../../lib/paths.js';
import { formatNumber, KiB } from '../../lib/units.js';

const [BUILDER, COLUMN] = ['arrow-builder', 'GrowableColumn'];

function arrowVersion(): string | undefined {
  const places = createRequire(import.meta.url).resolve.paths('apache-arrow') ?? [];
  const manifest = places.map((place) => join(place, 'apache-arrow/package.json')).find(existsSync);
  return manifest && JSON.parse(readFileSync(manifest, 'utf8')).version;
}

export function arrowWays(): Allocator[] {
  return [peerInProcess(BUILDER, arrowVersion() ?? 'absent'), inProcess(COLUMN)];
}

export function arrowWorkloads(scale: Scale): Workload[] {
  const missing = arrowVersion()
    ? undefined
    : 'apache-arrow is not installed; `npm install` it to run this workload';
  const workload = (unit: string, fullCount: number, bytes: number, items: string): Workload => {
    const count = Math.round(scaler(scale)(0.002, 0.2, 1) * fullCount);
    return {
      name: `arrow-${unit}`,
      group: 'Arrow',
      description: `append ${formatNumber(count)} ${items} to an Arrow column, one at a time`,
      command: [process.execPath, join(packageRoot, 'dist/bench/workloads/arrow.js'), unit, String(count)],
      memoryBytes: 4 * count * bytes,
      baseline: BUILDER,
      appliesTo: ({ name }) => [BUILDER, COLUMN].includes(name),
      sitsOut: () => missing,
    };
  };
  return [
    workload('integers', 100_000_000, 4, 'integers'),
    workload('pages', 256 * KiB, 4 * KiB, 'pages of 4 KiB'),
  ];
}

function speedGoal(unit: string, goal: number): Goal {
  return target(
    `Arrow, by ${unit}: speed of the column against Arrow's builder`,
    'at least',
    goal,
    ({ time }) => time(`arrow-${unit}s`, BUILDER) / time(`arrow-${unit}s`, COLUMN),
  );
}

export const ARROW_GOALS: readonly Goal[] = [speedGoal('page', 2), speedGoal('integer', 1)];
