import { randomInt } from 'node:crypto';
import { UsageError } from '../../lib/errors.js';
import { allEnded } from '../../lib/measure/allowance.js';
import { type BenchOptions, type Scale, scaleOf, scaler } from '../../lib/measure/bench.js';
import { listed } from '../../lib/measure/entrants.js';
import { CLIFF_GROUPS } from '../../lib/measure/promise.js';
import type { Measurement } from '../../lib/measure/result.js';
import { prepare, refuseWhatCannotFit } from '../../lib/measure/runner.js';
import { checked, text, wholeNumber } from '../../lib/options.js';
import { MiB } from '../../lib/units.js';
import { ANVIL, mimallocOf, usualRival } from './anvil-targets.js';
import { type Limits, programFrom } from './cliffs-generator.js';
import { type Program, parseProgram } from './cliffs-program.js';
import { looker, REST_MS, workloadOf } from './cliffs-runs.js';
import { examine, shrink, worstLosers } from './cliffs-search.js';
import { cliffsTargets } from './cliffs-targets.js';

export interface BenchCliffsOptions extends BenchOptions {
  /** Of the first program; each later one has the next. By default it is new each time. */
  seed?: number | undefined;
  /** How many to make. */
  programs?: number | undefined;
  /** One program to run in their place, as a report gives it. */
  program?: string | undefined;
}

const [MOST_SEED, MOST_PROGRAMS] = [2 ** 32, 10_000];

export const limitsOf = (scale: Scale): Limits => ({
  workMs: scaler(scale)(10, 120, 120),
  touchedBytes: scaler(scale)(16, 256, 256) * MiB,
  longestPauseMs: scaler(scale)(5, 3000, 3000),
});

function chosenPrograms(
  { seed, programs, program, workloads }: BenchCliffsOptions,
  scale: Scale,
): Map<string, Program> {
  if (workloads)
    throw new UsageError('this suite makes its own workloads; choose them with --seed or --program');
  if (program !== undefined) {
    if (seed !== undefined || programs !== undefined)
      throw new UsageError('--program gives the one program to run; leave --seed and --programs out');
    return new Map([['given', parseProgram(checked('program', text, program))]]);
  }
  const first = wholeNumber('seed', seed ?? randomInt(MOST_SEED), 0, MOST_SEED);
  const count = wholeNumber('programs', programs ?? scaler(scale)(8, 100, 1000), 1, MOST_PROGRAMS);
  return new Map(
    Array.from({ length: count }, (_, index) => [
      `seed-${first + index}`,
      programFrom(first + index, limitsOf(scale)),
    ]),
  );
}

/** Hunts among made-up programs for those on which Anvil is much worse than glibc, or than mimalloc. */
export async function benchCliffs(options: BenchCliffsOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options, ['seed', 'programs', 'program']);
  const programs = chosenPrograms(options, scale);
  const peers = options.allocators ?? [usualRival()];
  const contest = prepare(
    { name: 'cliffs', allocators: [], runs: scaler(scale)(1, 3, 4), targets: cliffsTargets },
    { ...options, allocators: Array.isArray(peers) ? ['glibc', ...peers, ANVIL] : peers },
  );
  const rival = mimallocOf({ allocators: contest.entrants.map(listed) }).name;
  refuseWhatCannotFit(
    [...programs].map(([name, program]) => workloadOf(name, CLIFF_GROUPS.drawn, program)),
    'Choose another --seed',
  );
  const conclude = await contest.begin();
  const lookAt = looker(contest, rival, options);
  const found = await allEnded(
    [...programs].map(async ([name, program]) => ({
      name,
      group: CLIFF_GROUPS.drawn,
      ...(await examine(program, lookAt(name))),
    })),
  );
  const shrunk = await allEnded(
    worstLosers(found, scaler(scale)(1, 5, 10)).map(async (loser) => {
      const name = `${loser.name}-shrunk`;
      const least = await shrink(loser, lookAt(name));
      return least === loser ? [] : [{ name, group: CLIFF_GROUPS.shrunk, ...least }];
    }),
  );
  const all = [...found, ...shrunk.flat()];
  const named = options.allocators?.filter((peer) => typeof peer === 'string');
  return conclude(
    all.map(({ name, group, program }) => workloadOf(name, group, program)),
    all.flatMap(({ results }) => results),
    { scale, rival, restMs: REST_MS, ...(named && { peers: named.join(',') }) },
  );
}
