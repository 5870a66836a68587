import type { Measurement, Target } from '../../lib/measure/result.js';
import { type Goal, judge, target } from '../../lib/measure/targets.js';
import { MiB } from '../../lib/units.js';
import { ANVIL, ifEntered, memoryGoals, mimallocOf, timeGoals } from './anvil-targets.js';

/** The workloads that have targets of their own. */
export const NAMES = {
  counted: 'churn-small',
  idle: 'thousand-threads',
  startUp: 'start-up',
  blocks: 'live-blocks',
  threads: 'workers',
} as const;

/** The other half of a pair. */
export const tenTimes = (name: string): string => `${name}-x10`;

export const timedWorkloads = ({ workloads }: Measurement): string[] =>
  workloads.map(({ name }) => name).filter((name) => name !== NAMES.startUp);

/** Anvil's targets, from medians. */
export function generalTargets(measurement: Measurement): Target[] {
  const mimalloc = mimallocOf(measurement);
  const timed = timedWorkloads(measurement);
  const growth = (workload: string, what: string): Goal =>
    target(
      `anvil: growth of the time per call with ten times the ${what}, against that of ${mimalloc.title}`,
      'at most',
      1,
      ({ named }) => {
        const call = named('callSeconds');
        const under = (allocator: string): number =>
          call(tenTimes(workload), allocator) / call(workload, allocator);
        return under(ANVIL) / under(mimalloc.name);
      },
    );

  return judge(
    measurement,
    ifEntered(measurement, [
      ...timeGoals(measurement, timed),
      // The loop's own instructions are the same under both, so the difference is the allocators' alone.
      target(
        `anvil: instructions for a small malloc and free, beyond those of ${mimalloc.title}`,
        'at most',
        0,
        ({ instructions }) =>
          (instructions(NAMES.counted, ANVIL) - instructions(NAMES.counted, mimalloc.name)) /
          Number(measurement.settings.countedSteps),
        '',
      ),
      ...memoryGoals(timed.filter((name) => name !== NAMES.idle)),
      target(
        'anvil: time added to start-up',
        'at most',
        1,
        ({ time }) => 1000 * (time(NAMES.startUp, ANVIL) - time(NAMES.startUp, 'glibc')),
        ' ms',
      ),
      target(
        'anvil: RSS added to start-up',
        'at most',
        0.5,
        ({ memory }) => (memory(NAMES.startUp, ANVIL) - memory(NAMES.startUp, 'glibc')) / MiB,
        ' MiB',
      ),
      target(
        "anvil: peak RSS against glibc's, a thousand threads",
        'at most',
        1.5,
        ({ memory }) => memory(NAMES.idle, ANVIL) / memory(NAMES.idle, 'glibc'),
      ),
      growth(NAMES.blocks, 'live blocks'),
      growth(NAMES.threads, 'threads'),
    ]),
  );
}
