import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type { Allocator } from '../../lib/allocators/catalogue.js';
import { buildOnDemand, runTool } from '../../lib/build-on-demand.js';
import { CLANG, checkPassTools, compilerFlags } from '../../lib/compiler-pass.js';
import { HeapsmithError } from '../../lib/errors.js';
import {
  type BenchOptions,
  type Built,
  inProcess,
  ownBuild,
  peerInProcess,
  type Scale,
  scaleOf,
  scaler,
} from '../../lib/measure/bench.js';
import type { Measurement } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import type { OwnBuild, Variant, Workload } from '../../lib/measure/workload.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { formatNumber, formatSize, MiB } from '../../lib/units.js';
import { boostVersion, standardLibraryVersion, toolVersion } from './peer-versions.js';
import { GENERAL, ORDERS, poolsTargets } from './pools-targets.js';

const POOLS = ['LinkedPool', 'BitPool', 'pmr-pool'];
const COMPILED = ['clang', 'clang-with-pass'];

const thresholds: Variant[] = [8, 16, 32, 64, 128, 256, 512, 1024].map((threshold) => ({
  name: `customnew-${threshold}`,
  allocator: 'customnew',
  variables: { CUSTOMNEW_THRESHOLD: String(threshold) },
}));

/** Any preloaded library that the suite does not name itself goes wherever the stock allocators go. */
function among(...names: string[]): (allocator: Allocator) => boolean {
  return ({ name, kind }) =>
    names.includes(name) ||
    (names.includes('jemalloc') && kind !== 'in-process' && !thresholds.some((each) => each.name === name));
}

function workloads(scale: Scale): Workload[] {
  const scaled = scaler(scale);
  const pooled = (name: string, order: string, count: number, size: number, what: string): Workload => ({
    name,
    group: 'pools',
    description: `${formatNumber(count)} objects of ${size} bytes, ${what}`,
    command: [builtFile('workload-pools'), order, String(count), String(size)],
    harness: true,
    memoryBytes: count * (size + 40),
    appliesTo: among(...GENERAL, ...POOLS, 'boost-pool'),
  });
  const program = (name: string, amount: number, memoryBytes: number, description: string): Workload => ({
    name,
    group: 'programs',
    description,
    command: [builtFile('workload-objects'), name, String(amount)],
    harness: true,
    memoryBytes,
    appliesTo: among(...GENERAL, ...COMPILED),
  });
  const count = scaled(50_000, 1_000_000, 10_000_000);
  const counts = scale === 'full' ? [1_000_000, count] : [count];
  const records = scaled(20_000, 500_000, 2_000_000);
  const nodes = (sizes: string): Workload =>
    program(
      `nodes-${sizes}`,
      records,
      records * 128,
      `${formatNumber(records)} records in lists and maps, with nodes of ${sizes.replace('-', ' and ')} bytes`,
    );
  const each = scaled(1, 16, 64) * MiB;
  return [
    ...counts.flatMap((objects) =>
      Object.entries(ORDERS).map(([order, what]) =>
        pooled(objects < count ? `${order}-1m` : order, order, objects, 24, what),
      ),
    ),
    pooled('memory', 'memory', count, 24, 'allocated and then freed, with the RSS at 40 points'),
    {
      ...pooled('size-128', 'normal', count, 128, ORDERS.normal),
      appliesTo: among('glibc', 'LinkedPool', 'BitPool'),
    },
    { ...pooled('size-4', 'normal', 5 * count, 4, ORDERS.normal), appliesTo: among('LinkedPool', 'BitPool') },
    { ...pooled('size-17', 'normal', count / 2, 17, ORDERS.normal), appliesTo: among('glibc', 'customnew') },
    nodes('32-48'),
    nodes('24-40'),
    {
      ...program(
        'sizes',
        each,
        14 * each,
        `${formatSize(each)} in objects of each power of two from 8 to 1024 bytes`,
      ),
      appliesTo: among('glibc', ...thresholds.map(({ name }) => name)),
    },
  ];
}

async function compiled(name: string, source: string, compiler: readonly string[]): Promise<string> {
  const sources = join(packageRoot, 'bench/workloads');
  const built = await buildOnDemand({
    name,
    sources: ['bench/workloads'],
    commands: [
      ['cc', '-O2', '-D_GNU_SOURCE', '-c', join(sources, 'harness.c')],
      [...compiler, '-std=c++20', '-O2', join(sources, 'pools', source), 'harness.o', '-o', 'program'],
    ],
  });
  return join(built, 'program');
}

async function boostProgram(): Promise<Built> {
  const vendored = join(packageRoot, 'vendor/boost');
  // In the order in which the compiler looks.
  const find = (): string | undefined =>
    ['/usr/local/include', '/usr/include', vendored].find((each) => existsSync(join(each, 'boost/pool')));
  if (!find()) await runTool(['sh', 'scripts/vendor.sh', 'benchmark'], packageRoot);
  const found = find();
  if (!found) throw new HeapsmithError("Boost's headers could not be fetched; install libboost-dev");
  const program = await compiled('boost-pool', 'boost.cpp', ['c++', '-idirafter', vendored]);
  return { program, version: boostVersion(found) };
}

async function ownBuilds({ allocators }: BenchOptions): Promise<OwnBuild[]> {
  const byClang = async (name: string, compiler: readonly string[]): Promise<Built> => ({
    program: await compiled(name, 'objects.cpp', compiler),
    version: toolVersion(CLANG),
  });
  const builders: Record<string, () => Promise<Built>> = {
    'boost-pool': boostProgram,
    clang: () => byClang('objects-clang', [checkPassTools()]),
    'clang-with-pass': async () => byClang('objects-pass', [CLANG, ...(await compilerFlags())]),
  };
  const wanted = Array.isArray(allocators) ? allocators.map((each) => String(each).toLowerCase()) : undefined;
  const builds: OwnBuild[] = [];
  for (const [name, builder] of Object.entries(builders).filter(([each]) => wanted?.includes(each) ?? true)) {
    const build = await ownBuild(name, builder);
    builds.push(name === 'clang-with-pass' ? { ...build, library: builtFile('libcustomnew.so') } : build);
  }
  return builds;
}

/** Measures the pools and CustomNew beside the stock allocators, Boost.Pool and the standard library's pool. */
export async function benchPools(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  return measure(
    {
      name: 'pools',
      workloads: workloads(scale),
      allocators: [
        ...GENERAL,
        'boost-pool',
        ...POOLS,
        'customnew',
        ...COMPILED,
        ...thresholds.map(({ name }) => name),
      ],
      ownAllocators: [
        ...POOLS.map((name) =>
          name === 'pmr-pool' ? peerInProcess(name, standardLibraryVersion()) : inProcess(name),
        ),
        ...thresholds,
      ],
      ownBuilds: await ownBuilds(options),
      runs: 4,
      settings: { scale },
      targets: poolsTargets,
    },
    options,
  );
}
