import { geometricMean } from 'simple-statistics';
import { type Figure, type Figures, ofThose } from '../../lib/measure/figures.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { everyCase, judge, target } from '../../lib/measure/targets.js';
import { GROUPS } from '../../lib/report/growth-overview.js';
import { MiB } from '../../lib/units.js';
import { ANVIL, ifEntered, mimallocOf } from './anvil-targets.js';

/** The resident memory that Brug may add to glibc's before the ratio is taken. */
const RSS_ALLOWANCE = 16 * MiB;

/** Brug's targets and Anvil's, from medians. */
export function reallocTargets(measurement: Measurement): Target[] {
  const inGroup = (group: string): string[] =>
    measurement.workloads.filter((workload) => workload.group === group).map(({ name }) => name);
  const ofKind = (kind: string): string[] =>
    measurement.allocators.filter((allocator) => allocator.kind === kind).map(({ name }) => name);
  const overGrowth = (figure: (workload: string) => number): number[] => {
    const figures = inGroup(GROUPS.growth).map(figure);
    return figures.length > 0 ? figures : [Number.NaN];
  };
  const faster = (time: Figure, workload: string, peers = ['glibc']): number =>
    ofThose(
      Math.min,
      peers.map((peer) => time(workload, peer)),
    ) / time(workload, 'brug');
  const growthAgainst =
    (kind: string) =>
    ({ time }: Figures): number =>
      geometricMean(overGrowth((workload) => faster(time, workload, ofKind(kind))));
  const growthRatio =
    (top: string, bottom: string) =>
    ({ time }: Figures): number =>
      geometricMean(overGrowth((workload) => time(workload, top) / time(workload, bottom)));
  const mimalloc = mimallocOf(measurement);

  return judge(measurement, [
    target('brug: speed of large growth against the best stock peer', 'at least', 5, growthAgainst('stock')),
    target(
      'brug: speed of large growth against the best huge-page peer',
      'at least',
      1.5,
      growthAgainst('huge-pages'),
    ),
    target("brug: worst peak RSS in large growth against glibc's + 16 MiB", 'at most', 1.1, ({ memory }) =>
      everyCase(overGrowth((name) => memory(name, 'brug') / (memory(name, 'glibc') + RSS_ALLOWANCE))),
    ),
    ...inGroup(GROUPS.noHarm).map((name) =>
      target(`brug: time of ${name} against glibc`, 'at most', 1.1, ({ time }) => 1 / faster(time, name)),
    ),
    ...inGroup(GROUPS.programs).map((name) =>
      target(`brug: speed of ${name} against glibc`, 'at least', 2.5, ({ time }) => faster(time, name)),
    ),
    ...inGroup(GROUPS.startUp).map((name) =>
      target(
        `brug: time added to ${name}`,
        'at most',
        1,
        ({ time }) => 1000 * (time(name, 'brug') - time(name, 'glibc')),
        ' ms',
      ),
    ),
    ...ifEntered(measurement, [
      target(
        `anvil: speed of large growth against ${mimalloc.title}`,
        'at least',
        2,
        growthRatio(mimalloc.name, ANVIL),
      ),
      target("anvil: time of large growth against Brug's", 'at most', 1.05, growthRatio(ANVIL, 'brug')),
    ]),
  ]);
}
