// The memory suite's real programs.

import { createRequire } from 'node:module';
import { join } from 'node:path';
import { type Scale, scaler } from '../../lib/measure/bench.js';
import type { Timeline } from '../../lib/measure/timeline.js';
import { runTool } from '../../lib/measure/tool.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { formatNumber, formatSeconds, MiB } from '../../lib/units.js';
import { intervalSeconds, resting, restMs } from './memory-shapes.js';
import { GROUPS, NAMES, OWN } from './memory-targets.js';
import { printedBy } from './peer-versions.js';
import { needing, python } from './tools.js';

/** Its command takes the lengths of its pauses and of its rest after these words. */
interface Service extends Omit<Workload, 'group' | 'sampled'> {
  generationsSkipped?: number;
  figures?(timeline: Timeline): Record<string, number>;
}

const script = (name: string): string => join(packageRoot, 'dist/bench/workloads/memory', name);

/** What `redis-server` links, such as `jemalloc 5.3.0`; undefined if that is not jemalloc. */
export function redisJemalloc(): string | undefined {
  return printedBy(['redis-server', '--version'], /malloc=(jemalloc-\S+)/)?.replace('-', ' ');
}

function whyNoSharp(): string | undefined {
  try {
    createRequire(script('resize.js')).resolve('sharp');
    return undefined;
  } catch {
    return 'sharp is not installed; run `npm install sharp` to run this workload';
  }
}

function sharpService(scale: Scale, scratch: string): Service {
  const [requests, width] = [scaler(scale)(6, 60, 60), scaler(scale)(400, 3000, 3000)];
  const directory = join(scratch, 'photographs');
  const missing = whyNoSharp();
  let written: Promise<void> | undefined;
  return {
    name: 'sharp',
    description: `Node makes ${requests} thumbnails of JPEG files up to ${formatNumber(width)} pixels wide, with sharp on its thread pool, in three waves`,
    command: [process.execPath, script('resize.js'), directory, String(requests)],
    variables: { UV_THREADPOOL_SIZE: '4' },
    memoryBytes: scaler(scale)(128, 512, 512) * MiB,
    setUp: () => {
      written ??= runTool([process.execPath, script('photographs.js'), directory, String(width)], scratch);
      return written;
    },
    sitsOut: () => missing,
  };
}

function pythonService(scale: Scale): Service {
  const jobs = scaler(scale)(3, 60, 60);
  return {
    name: 'python',
    description: `8 Python threads parse, group and compress ${jobs} batches of JSON events, on malloc, in three waves`,
    command: [python(), join(packageRoot, 'bench/workloads/memory/worker.py'), String(jobs)],
    variables: { PYTHONMALLOC: 'malloc', PYTHONHASHSEED: '0' },
    memoryBytes: scaler(scale)(64, 256, 256) * MiB,
  };
}

function redisService(scale: Scale, scratch: string): Service {
  const keys = scaler(scale)(10_000, 400_000, 400_000);
  const { sitsOut } = needing('redis-server');
  return {
    name: NAMES.redis,
    description: `Redis takes ${formatNumber(keys)} values of 32 B to 2 KiB, loses three in four, and saves a snapshot under ${formatNumber(keys / 4)} writes`,
    command: [builtFile('workload-redis-snapshot'), scratch, String(keys)],
    // For those that preload nothing: libc then comes ahead of the jemalloc that Redis links.
    variables: { LD_PRELOAD: 'libc.so.6' },
    harness: true,
    memoryBytes: 1024 * keys,
    generationsSkipped: 1,
    figures: (timeline) => ({
      snapshotBytes: timeline.peak(timeline.mark('snapshot'), timeline.mark('rest')),
    }),
    appliesTo: () => true,
    sitsOut: (allocator) =>
      sitsOut(allocator) ??
      (allocator.name === OWN && !redisJemalloc()
        ? 'this redis-server was built without jemalloc'
        : undefined),
  };
}

/** Each service twice: timed and alone, and then under every allocator at once with a rest at its end. */
export function serviceWorkloads(scale: Scale, scratch: string): Workload[] {
  const pauseMs = scaler(scale)(30, 1000, 1000);
  const services = [sharpService(scale, scratch), pythonService(scale), redisService(scale, scratch)];
  return services.flatMap(({ generationsSkipped, figures, ...service }): Workload[] => {
    const common: Omit<Workload, 'group'> = {
      appliesTo: ({ name }) => name !== OWN,
      ...service,
      selfMeasured: true,
    };
    const command = (rest: number): string[] => [...service.command, String(pauseMs), String(rest)];
    const atRest = resting(scale);
    return [
      {
        ...common,
        group: GROUPS.services,
        description: `${service.description}; the time leaves out its pauses`,
        command: command(1),
        sampled: {
          intervalSeconds: intervalSeconds(scale),
          generationsSkipped,
          figures: (timeline) => ({
            meanBytes: timeline.mean(timeline.mark('begin'), timeline.mark('rest')),
            ...figures?.(timeline),
          }),
        },
      },
      {
        ...common,
        ...atRest,
        name: `${service.name}-rest`,
        description: `the work of ${service.name}; then rest for ${formatSeconds(restMs(scale) / 1000)}`,
        command: command(restMs(scale)),
        sampled: { ...atRest.sampled, generationsSkipped },
      },
    ];
  });
}
