import { inScratch } from '../../lib/files.js';
import { type BenchOptions, scaleOf, scaler } from '../../lib/measure/bench.js';
import { type Measurement, measuredIn, type Target } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import { type Figure, type Goal, judge, ofThose, target } from '../../lib/measure/targets.js';
import { builtFile } from '../../lib/paths.js';
import { MiB } from '../../lib/units.js';
import { ANVIL, ifEntered, memoryGoals, mimallocOf, timeGoals } from './anvil-targets.js';
import { appsWorkloads, GROWING, isRedis, REDIS_ON_GLIBC } from './apps-workloads.js';
import { falseWins } from './compare.js';
import { highestMeanRatio } from './mean-interval.js';
import { printedBy } from './peer-versions.js';

/** Whatever the program links: jemalloc for Debian's Redis, and glibc for the rest. */
const OWN = 'own';

/** Growing buffers give Anvil a lead that would hide how it does on the rest. */
function goalsWithoutGrowth(measurement: Measurement): Goal[] {
  const mimalloc = mimallocOf(measurement);
  const names = measurement.workloads.filter(({ group }) => group !== GROWING).map(({ name }) => name);
  const ratio = (time: Figure, name: string): number => time(name, ANVIL) / time(name, mimalloc.name);
  const seconds = (name: string, allocator: string): number[] =>
    measuredIn(measurement, name).find((result) => result.allocator === allocator)?.seconds.samples ?? [];
  const title = `anvil: time against ${mimalloc.title} on real programs in which no buffer grows`;
  return [
    target(`${title}, upper end of the geometric mean's 95% interval`, 'at most', 0.95, ({ time }) =>
      highestMeanRatio(
        names
          .filter((name) => !Number.isNaN(ratio(time, name)))
          .map((name) => ({ own: seconds(name, ANVIL), peer: seconds(name, mimalloc.name) })),
      ),
    ),
    target(`${title}, worst case`, 'at most', 1.1, ({ time }) =>
      ofThose(
        Math.max,
        names.map((name) => ratio(time, name)),
      ),
    ),
  ];
}

/** Over the programs that are installed. */
export function appsTargets(measurement: Measurement): Target[] {
  const names = measurement.workloads.map(({ name }) => name);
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
  const percent = await falseWins(
    [builtFile('workload-replace'), '4096', '100000', '8', '256'],
    { runs: 10 },
    trials,
    options,
  );
  const noise = judge(measurement, [
    target(`compare: winners named between two copies, in ${trials} tries`, 'at most', 5, () => percent, '%'),
  ]);
  const allocators = measurement.allocators.map((each) =>
    each.name === OWN ? { ...each, version: ownVersion(measurement) } : each,
  );
  return { ...measurement, allocators, targets: [...measurement.targets, ...noise] };
}
