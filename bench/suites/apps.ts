import { join } from 'node:path';
import { findProgram } from '../../lib/allocators/interception.js';
import { runTool } from '../../lib/build-on-demand.js';
import { compare } from '../../lib/choose/compare.js';
import { inScratch } from '../../lib/files.js';
import { type BenchOptions, type Scale, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import { type Figure, judge, ofThose, target } from '../../lib/measure/targets.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { formatNumber, formatSize, KiB, MiB } from '../../lib/units.js';
import { printedBy } from './peer-versions.js';

/** Whatever the program links: jemalloc for Debian's Redis, and glibc for the rest. */
const OWN = 'own';
const GROWING = 'buffers grow';
const source = (name: string): string => join(packageRoot, 'bench/workloads', name);
const sqlite = (script: string, ...statements: string[]): string[] => [
  'sqlite3',
  '-init',
  source(script),
  '-batch',
  ':memory:',
  statements.join('; '),
];

function needing(...programs: string[]): Pick<Workload, 'sitsOut'> {
  const missing = programs.find((program) => !findProgram(program));
  return {
    sitsOut: () => missing && `${missing} is not installed; install that package to run this workload`,
  };
}

async function workloads(scale: Scale, scratch: string): Promise<Workload[]> {
  const amount = (full: number): number => Math.round(scaler(scale)(0.02, 0.5, 1) * full);
  const workload = (
    name: string,
    group: string,
    description: string,
    command: string[],
    memoryBytes = 256 * MiB,
  ): Workload => ({ name, group, description, command, memoryBytes });
  const redis = (load: string, group: string, count: number, bytes: number, what: string): Workload => ({
    ...workload(
      `redis-${load}`,
      group,
      `${formatNumber(count)} requests: ${what}`,
      [builtFile('workload-redis'), scratch, load, String(count)],
      count * bytes,
    ),
    harness: true,
    selfMeasured: true,
    ...needing('redis-server'),
  });
  const [words, rows, commits, modules, text] = [
    amount(400_000),
    amount(300_000),
    amount(500),
    amount(100),
    amount(256 * MiB),
  ];
  const repository = join(scratch, 'repository');
  if (findProgram('git') && findProgram('perl')) {
    const script = 'git init -q --bare "$1" && perl "$2" "$3" | git -C "$1" fast-import --quiet';
    await runTool(
      ['sh', '-c', script, 'sh', repository, source('apps/history.pl'), String(commits)],
      scratch,
    );
  }
  const compiled = scale === 'quick' ? 'start.c' : 'pools/objects.cpp';
  return [
    redis(
      'inserts',
      'general',
      amount(30_000),
      12 * KiB,
      '90% SET and 10% GET, with values of 100 B to 40 KiB',
    ),
    redis(
      'appends',
      GROWING,
      amount(100_000),
      4 * KiB,
      '90% APPEND of up to 4 KiB to 64 keys, and 10% GETRANGE',
    ),
    workload('perl-words', 'general', `index ${formatNumber(words)} words in nested hashes`, [
      'perl',
      source('apps/words.pl'),
      String(words),
    ]),
    workload(
      'perl-append',
      GROWING,
      `build a string of ${formatSize(text)} with .=`,
      ['perl', source('append.pl'), String(text)],
      3 * text,
    ),
    workload(
      'sqlite-orders',
      'general',
      `insert, index and group ${formatNumber(rows)} rows`,
      sqlite('apps/orders.sql', `INSERT INTO wanted VALUES (${rows})`, 'SELECT * FROM summary'),
    ),
    workload(
      'sqlite-concat',
      GROWING,
      `build a string of ${formatSize(text)} with group_concat`,
      sqlite('group_concat.sql', `INSERT INTO wanted VALUES (${text})`, 'SELECT * FROM concatenated'),
      3 * text,
    ),
    {
      ...workload('git-log', 'general', `the diffs of ${formatNumber(commits)} commits`, [
        'git',
        '-C',
        repository,
        'log',
        '--patch',
        '--stat',
        '--format=%H',
        'main',
      ]),
      ...needing('perl'),
    },
    workload('g++', 'general', `compile ${compiled} at -O2`, [
      'g++',
      '-std=c++20',
      '-O2',
      '-S',
      '-o',
      '-',
      '-frandom-seed=1',
      source(compiled),
    ]),
    workload('node-wasm', 'general', `compile and link ${formatNumber(modules)} WebAssembly modules`, [
      process.execPath,
      join(packageRoot, 'dist/bench/workloads/apps/wasm.js'),
      String(modules),
    ]),
  ];
}

/** How often `compare` names a winner between two copies of one allocator. */
async function falseWins(trials: number, { signal, onProgress }: BenchOptions): Promise<number> {
  let wins = 0;
  for (let trial = 0; trial < trials; trial++) {
    onProgress?.({ done: trial, total: trials, workload: 'two copies', allocator: 'brug' });
    const { verdict } = await compare([builtFile('workload-replace'), '4096', '100000', '8', '256'], {
      allocators: ['brug', 'brug'],
      signal,
    });
    signal?.throwIfAborted();
    wins += verdict?.winner ? 1 : 0;
  }
  return wins / trials;
}

/** Over the programs that are installed. */
export function appsTargets(measurement: Measurement): Target[] {
  const worst = (figure: (workload: string) => number, group?: string): number =>
    ofThose(
      Math.max,
      measurement.workloads.filter((each) => !group || each.group === group).map(({ name }) => figure(name)),
    );
  const slowness = (time: Figure, group?: string): number =>
    worst((name) => time(name, 'brug') / time(name, OWN), group);
  return judge(measurement, [
    target("brug: time against the program's own allocator, worst case", 'at most', 1.03, ({ time }) =>
      slowness(time),
    ),
    target("brug: peak RSS less 16 MiB against the program's own, worst case", 'at most', 1.1, ({ memory }) =>
      worst((name) => (memory(name, 'brug') - 16 * MiB) / memory(name, OWN)),
    ),
    target(
      'brug: speed where buffers grow, worst case',
      'at least',
      1.1,
      ({ time }) => 1 / slowness(time, GROWING),
    ),
  ]);
}

function ownVersion({ machine }: Measurement): string {
  const inRedis = printedBy(['redis-server', '--version'], /malloc=(\S+)/);
  return `glibc ${machine.glibc}${inRedis && inRedis !== 'libc' ? ` (Redis: ${inRedis.replace('-', ' ')})` : ''}`;
}

/** Measures real programs under Brug and the peers, beside the allocator that each comes with. */
export async function benchApps(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  const trials = options.workloads ? 0 : scaler(scale)(2, 40, 200);
  const measurement = await inScratch(async (scratch) =>
    measure(
      {
        name: 'apps',
        workloads: await workloads(scale, scratch),
        allocators: [
          OWN,
          'jemalloc',
          'mimalloc',
          'tcmalloc',
          'glibc-thp',
          'jemalloc-thp',
          'mimalloc-thp',
          'brug',
          'brug-template',
        ],
        ownAllocators: [{ name: OWN, allocator: 'glibc', variables: {} }],
        runs: scaler(scale)(4, 5, 10),
        settings: { scale },
        targets: appsTargets,
      },
      options,
    ),
  );
  const share = await falseWins(trials, options);
  const noise = judge(measurement, [
    target(
      `compare: winners named between two copies, in ${trials} tries`,
      'at most',
      5,
      () => 100 * share,
      '%',
    ),
  ]);
  const allocators = measurement.allocators.map((each) =>
    each.name === OWN ? { ...each, version: ownVersion(measurement) } : each,
  );
  return { ...measurement, allocators, targets: [...measurement.targets, ...noise] };
}
