import type { Figures } from '../../lib/measure/figures.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { type Goal, judge, target } from '../../lib/measure/targets.js';
import { MiB } from '../../lib/units.js';
import { ANVIL, ifEntered, peersOf } from './anvil-targets.js';

export const LEAN = 'jemalloc-lean';
/** The jemalloc that Redis links, with the settings that Redis gives it. */
export const OWN = 'own';

export const GROUPS = { resting: 'after a burst', services: 'services', pools: 'idle pools' } as const;
export const NAMES = { steady: 'steady', latency: 'latency', quiet: 'quiet', redis: 'redis' } as const;

function restingGoal(workload: string): Goal {
  return target(
    `anvil: resting RSS beyond ${LEAN}'s, ${workload}`,
    'at most',
    8,
    ({ named }) => (named('restingBytes')(workload, ANVIL) - named('restingBytes')(workload, LEAN)) / MiB,
    ' MiB',
  );
}

/** Both are against one peer: the one with the least mean RSS on this service. */
function serviceGoals(workload: string, peers: readonly string[]): Goal[] {
  const againstLeanest =
    (pick: (figures: Figures) => Figures['time']): Goal['measure'] =>
    (figures) => {
      const [leanest] = peers
        .map((name) => ({ name, bytes: figures.named('meanBytes')(workload, name) }))
        .filter(({ bytes }) => !Number.isNaN(bytes))
        .sort((a, b) => a.bytes - b.bytes);
      const figure = pick(figures);
      return figure(workload, ANVIL) / (leanest ? figure(workload, leanest.name) : Number.NaN);
    };
  return [
    target(
      `anvil: mean RSS against the leanest peer's, ${workload}`,
      'at most',
      1.05,
      againstLeanest(({ named }) => named('meanBytes')),
    ),
    target(
      `anvil: time against the leanest peer's, ${workload}`,
      'at most',
      1,
      againstLeanest(({ time }) => time),
    ),
  ];
}

function against(figure: string, workload: string, peer: string): Goal['measure'] {
  return ({ named }) => named(figure)(workload, ANVIL) / named(figure)(workload, peer);
}

function ofAnvil(figure: string, workload: string): (figures: Figures) => number {
  return ({ named }) => named(figure)(workload, ANVIL);
}

export function memoryTargets(measurement: Measurement): Target[] {
  const inGroup = (title: string): string[] =>
    measurement.workloads.filter(({ group }) => group === title).map(({ name }) => name);
  const goals = [
    ...inGroup(GROUPS.resting).map(restingGoal),
    ...inGroup(GROUPS.services).flatMap((name) => serviceGoals(name, peersOf(measurement))),
    ...inGroup(GROUPS.pools).map((name) =>
      target(
        `anvil: PSS of an idle pool against glibc's, ${name}`,
        'at most',
        1.15,
        against('pssBytes', name, 'glibc'),
      ),
    ),
    target(
      'anvil: RSS in the last tenth of a steady load against that in the second',
      'at most',
      1.02,
      (figures) => ofAnvil('lateBytes', NAMES.steady)(figures) / ofAnvil('earlyBytes', NAMES.steady)(figures),
    ),
    target(
      `anvil: 99.99th percentile of a call against ${LEAN}'s, while memory goes back`,
      'at most',
      1,
      against('tailCallSeconds', NAMES.latency, LEAN),
    ),
    // Without this, an allocator could meet the one above by keeping everything.
    target(
      'anvil: RSS given back meanwhile, against the bytes that were freed',
      'at least',
      50,
      (figures) =>
        (100 * ofAnvil('givenBackBytes', NAMES.latency)(figures)) / Number(measurement.settings.latencySize),
      '%',
    ),
    target(
      "anvil: Redis's memory during a snapshot against that under its own jemalloc",
      'at most',
      1.1,
      against('snapshotBytes', NAMES.redis, OWN),
    ),
    target(
      'anvil: wake-ups of a program that has gone quiet',
      'at most',
      0,
      ofAnvil('wakeUps', NAMES.quiet),
      '',
    ),
    target('anvil: its threads in that program', 'at most', 0, ofAnvil('otherThreads', NAMES.quiet), ''),
  ];
  return judge(measurement, ifEntered(measurement, goals));
}
