import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { geometricMean } from 'simple-statistics';
import { findProgram } from '../../lib/allocators/interception.js';
import { fileFor } from '../../lib/allocators/targets.js';
import { buildOnDemand } from '../../lib/build-on-demand.js';
import { HeapsmithError } from '../../lib/errors.js';
import { type BenchOptions, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import { judge, target } from '../../lib/measure/targets.js';
import type { OwnBuild } from '../../lib/measure/workload.js';
import { includeDirectory, packageRoot, toolsDirectory } from '../../lib/paths.js';
import { ANVIL, ifEntered, isMimalloc3, over } from './anvil-targets.js';
import { generalWorkloads } from './general.js';
import { timedWorkloads } from './general-targets.js';

const TARGET = 'x86_64-linux-musl';
const LOADER = '/lib/ld-musl-x86_64.so.1';

/** The programs of `general`, linked with musl. */
async function buildWorkloads(): Promise<string> {
  const zig = findProgram('zig') ?? findProgram(join(toolsDirectory(), 'zig/bin/zig'));
  if (!zig)
    throw new HeapsmithError('the musl suite builds its workloads with zig; put zig 0.14 or later on PATH');
  if (!existsSync(LOADER))
    throw new HeapsmithError(`the musl suite needs ${LOADER}; install the package musl`);
  const source = (name: string): string => join(packageRoot, 'bench/workloads', name);
  const flags = ['-target', TARGET, '-O2', '-g0', '-D_GNU_SOURCE'];
  const general = ['-std=c++20', `-I${includeDirectory}`, source('general/main.cpp'), 'harness.o'];
  return buildOnDemand({
    name: 'musl',
    sources: ['bench/workloads'],
    commands: [
      [zig, 'cc', ...flags, '-c', source('harness.c'), '-o', 'harness.o'],
      [zig, 'c++', ...flags, '-dynamic', ...general, '-o', 'workload-general'],
      [zig, 'cc', ...flags, '-dynamic', source('start.c'), '-o', 'workload-start'],
    ],
  });
}

function contenders(): OwnBuild[] {
  const anvil = fileFor(TARGET, 'libanvil.so');
  return [
    {
      allocator: {
        name: 'musl',
        kind: 'stock',
        summary: "musl's own malloc",
        library: { from: 'workload', version: muslVersion() },
      },
      library: LOADER,
    },
    {
      allocator: { name: ANVIL, kind: 'general', summary: 'Anvil for musl', library: { from: 'workload' } },
      library: anvil,
      variables: { LD_PRELOAD: anvil },
    },
  ];
}

/** The loader tells it when it is run alone. */
function muslVersion(): string {
  return /Version (\S+)/.exec(spawnSync(LOADER, { encoding: 'utf8' }).stderr)?.[1] ?? 'unknown';
}

function muslTargets(measurement: Measurement): Target[] {
  const mimalloc = measurement.allocators.find(isMimalloc3);
  if (!mimalloc) return [];
  const goal = target('anvil: time against mimalloc 3, geometric mean', 'at most', 1.05, ({ time }) =>
    over(timedWorkloads(measurement), geometricMean, (name) => time(name, ANVIL) / time(name, mimalloc.name)),
  );
  return judge(measurement, ifEntered(measurement, [goal]));
}

/** Measures the workloads of `general` on musl, under its own allocator, Anvil, and any peers that are built for it. */
export async function benchMusl(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  const programs = await buildWorkloads();
  const ownBuilds = contenders();
  return measure(
    {
      name: 'musl',
      workloads: generalWorkloads(scale, (name) => join(programs, name)).map(
        ({ counted: _, ...rest }) => rest,
      ),
      allocators: ownBuilds.map(({ allocator }) => allocator.name),
      ownBuilds,
      runs: scaler(scale)(4, 5, 9),
      settings: { scale },
      targets: muslTargets,
    },
    options,
  );
}
