// What `inspect` measures on a running service.

import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { mean, median, sum } from 'simple-statistics';
import { anvilSnapshot } from '../../lib/inspect/snapshot.js';
import { anvilStats } from '../../lib/inspect/stats.js';
import type { ProcessStats } from '../../lib/inspect/stats-result.js';
import { type Scale, scaler } from '../../lib/measure/bench.js';
import { type Goal, target } from '../../lib/measure/targets.js';
import { packageRoot } from '../../lib/paths.js';
import { profile } from '../../lib/trace/profile.js';
import { formatNumber, formatSize, GiB, KiB, MiB } from '../../lib/units.js';
import { type Service, startService } from './service.js';

export const SAMPLE: number = 512 * KiB;
const SAMPLING = { ANVIL_SAMPLE: String(SAMPLE) };
const READINGS = 100;

export const largestHeap = (scale: Scale): number => scaler(scale)(64 * MiB, GiB, 4 * GiB);

async function withService<Value>(
  variables: Record<string, string>,
  work: (service: Service) => Promise<Value>,
): Promise<Value> {
  const service = await startService(variables);
  return work(service).finally(service.end);
}

async function statsOf({ pid }: Service): Promise<ProcessStats> {
  return (await anvilStats(pid)).processes[0] as ProcessStats;
}

async function siteGoal(scale: Scale, scratch: string): Promise<Goal> {
  const [heap, tries] = [scaler(scale)(64 * MiB, GiB, GiB), scaler(scale)(1, 3, 10)];
  const errors: number[] = [];
  while (errors.length < tries) {
    const { file } = await withService(SAMPLING, async (service) => {
      await service.tell('hold', 0, Math.round(0.9 * heap), 1000);
      await service.tell('hold', 1, Math.round(0.1 * heap), 200);
      return anvilSnapshot(service.pid, join(scratch, 'site.trace'));
    });
    const site = (await profile(file)).sites.find((each) => each.function === 'zeroed_site');
    errors.push(100 * Math.abs((site?.leakedBytes ?? 0) / (0.1 * heap) - 1));
  }
  const name = `snapshot: error of a site with a tenth of ${formatSize(heap)}, worst of ${tries}`;
  return target(name, 'at most', 20, () => Math.max(...errors), '%');
}

function statsGoals(scale: Scale): Promise<Goal[]> {
  const [heap, threads] = [largestHeap(scale), scaler(scale)(20, 1000, 1000)];
  return withService({}, async (service) => {
    for (const size of [48, 400, 3000, 100_000]) await service.tell('hold', 0, heap / 4, size);
    await service.tell('sleepers', threads);
    const seconds: number[] = [];
    while (seconds.length < scaler(scale)(1, 5, 9)) {
      const began = performance.now();
      await promisify(execFile)(process.execPath, [
        join(packageRoot, 'dist/lib/cli/main.js'),
        'stats',
        String(service.pid),
      ]);
      seconds.push((performance.now() - began) / 1000);
    }
    // All parts sum to RSS by their making, so the one that is the remainder is left out.
    const { resident, rssBytes } = await statsOf(service);
    const error = 100 * Math.abs((sum(Object.values(resident)) - resident.otherBytes) / rssBytes - 1);
    const name = `stats on ${formatSize(heap)} and ${formatNumber(threads)} threads`;
    return [
      target(`${name}: the whole command`, 'at most', 1, () => median(seconds), ' s'),
      target(`${name}: RSS that its measured parts leave over`, 'at most', 5, () => error, '%'),
    ];
  });
}

function steadyGoal(scale: Scale): Promise<Goal> {
  const seconds = scaler(scale)(1, 30, 600);
  return withService(SAMPLING, async (service) => {
    await service.tell('churners', 2);
    const readings: number[] = [];
    while (readings.length < READINGS) {
      await sleep((1000 * seconds) / READINGS);
      readings.push((await statsOf(service)).samplerBytes);
    }
    // Its memory comes in pages, and wanders with the number of samples.
    const growth =
      mean(readings.slice(-READINGS / 5)) - mean(readings.slice(READINGS / 5, (2 * READINGS) / 5));
    const name = `sampler: growth of its ${formatSize(Math.round(median(readings)))} in ${seconds} s of steady load, from the second fifth to the last`;
    return target(name, 'at most', 4, () => growth / KiB, ' KiB');
  });
}

export async function serviceGoals(scale: Scale, scratch: string): Promise<Goal[]> {
  return [await siteGoal(scale, scratch), ...(await statsGoals(scale)), await steadyGoal(scale)];
}
