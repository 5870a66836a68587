import { geometricMean } from 'simple-statistics';
import { inScratch } from '../../lib/files.js';
import { type BenchOptions, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Figure } from '../../lib/measure/figures.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import { type Goal, judge, target } from '../../lib/measure/targets.js';
import { builtFile } from '../../lib/paths.js';
import { MiB } from '../../lib/units.js';
import { ANVIL, ifEntered, memoryGoals, mimallocOf, over, timeGoals } from './anvil-targets.js';
import { appsWorkloads, GROWING, isRedis, REDIS_ON_GLIBC } from './apps-workloads.js';
import { falseWinsGoal } from './compare.js';
import { printedBy } from './peer-versions.js';

/** Whatever the program links: jemalloc for Debian's Redis, and glibc for the rest. */
const OWN = 'own';

/** Growing buffers give Anvil a lead that would hide how it does on the rest. */
function goalsWithoutGrowth(measurement: Measurement): Goal[] {
  const mimalloc = mimallocOf(measurement);
  const names = measurement.workloads.filter(({ group }) => group !== GROWING).map(({ name }) => name);
  const ratio = (time: Figure, name: string): number => time(name, ANVIL) / time(name, mimalloc.name);
  const title = `anvil: time against ${mimalloc.title} on real programs in which no buffer grows`;
  return [
    target(`${title}, geometric mean`, 'at most', 0.95, ({ time }) =>
      over(names, geometricMean, (name) => ratio(time, name)),
    ),
    target(`${title}, worst case`, 'at most', 1.1, ({ time }) => names.map((name) => ratio(time, name))),
  ];
}

/** Over the programs that are installed. */
export function appsTargets(measurement: Measurement): Target[] {
  const names = measurement.workloads.map(({ name }) => name);
  const growing = measurement.workloads.filter(({ group }) => group === GROWING).map(({ name }) => name);
  return judge(measurement, [
    target("brug: time against the program's own allocator, worst case", 'at most', 1.03, ({ time }) =>
      names.map((name) => time(name, 'brug') / time(name, OWN)),
    ),
    target("brug: peak RSS less 16 MiB against the program's own, worst case", 'at most', 1.1, ({ memory }) =>
      names.map((name) => (memory(name, 'brug') - 16 * MiB) / memory(name, OWN)),
    ),
    target('brug: speed where buffers grow, worst case', 'at least', 1.1, ({ time }) =>
      growing.map((name) => time(name, OWN) / time(name, 'brug')),
    ),
    ...ifEntered(measurement, [
      ...timeGoals(measurement, names),
      ...goalsWithoutGrowth(measurement),
      ...memoryGoals(names, (name) => (isRedis(name) ? REDIS_ON_GLIBC : OWN)),
    ]),
  ]);
}

function ownVersion({ machine }: Measurement): string {
  const inRedis = printedBy(['redis-server', '--version'], /malloc=(\S+)/);
  return `glibc ${machine.glibc}${inRedis && inRedis !== 'libc' ? ` (Redis: ${inRedis.replace('-', ' ')})` : ''}`;
}

/** Measures real programs under Anvil, Brug and the peers, beside the allocator that each comes with. */
export async function benchApps(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  const trials = options.workloads ? 0 : scaler(scale)(2, 40, 200);
  const measurement = await inScratch(async (scratch) =>
    measure(
      {
        name: 'apps',
        workloads: await appsWorkloads(scale, scratch),
        allocators: [
          OWN,
          REDIS_ON_GLIBC,
          'jemalloc',
          'mimalloc',
          'tcmalloc',
          'mimalloc3',
          'glibc-thp',
          'jemalloc-thp',
          'mimalloc-thp',
          'glibc-lean',
          'jemalloc-lean',
          ANVIL,
          'brug',
          'brug-template',
        ],
        ownAllocators: [
          { name: OWN, allocator: 'glibc', variables: {} },
          // Preloading libc puts its malloc ahead of the one that Redis links.
          { name: REDIS_ON_GLIBC, allocator: 'glibc', variables: { LD_PRELOAD: 'libc.so.6' } },
        ],
        runs: scaler(scale)(4, 5, 10),
        settings: { scale },
        targets: appsTargets,
      },
      options,
    ),
  );
  const command = [builtFile('workload-replace'), '4096', '100000', '8', '256'];
  const noise = judge(measurement, [
    await falseWinsGoal(
      (tries) => `compare: winners named between two copies, in ${tries} tries`,
      [command, { runs: 10 }],
      trials,
      { ...options, budget: 0 },
    ),
  ]);
  const allocators = measurement.allocators.map((each) =>
    each.name === OWN ? { ...each, version: ownVersion(measurement) } : each,
  );
  return { ...measurement, allocators, targets: [...measurement.targets, ...noise] };
}
