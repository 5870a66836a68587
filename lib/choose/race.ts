// Where the number of runs is left open: clear losers drop out early, and the close ones get their rounds.

import { sum } from 'simple-statistics';
import type { Metric } from '../measure/metrics.js';
import type { Measured, Result } from '../measure/result.js';
import { beats, bestFirst, FALSE_WIN_CHANCE, fewestRuns, mayBeat } from './lead.js';
import { cancellingPrice } from './price.js';

export const MOST_ROUNDS = 30;
/** A race makes no more runs than this many whole rounds would, unless that is fewer than the second. */
const [USUAL_ROUNDS, LEAST_BUDGET] = [10, 40];
/** A winner is looked for when a lead first can show, this many rounds later, and at the end. */
const ROUNDS_TO_SECOND_LOOK = 5;
/** Each of the three looks has this much of the chance, which keeps their sum under one in twenty. */
const SHARE_OF_LOOK = 0.5;
/**
 * The leads that put a contender out: a wide one, in each of three runs; or a narrow one that luck seldom gives.
 * Dropping can only lose a winner, and never make one.
 */
const OUT = [
  { chance: 0.05, gain: 0.15 },
  { chance: 0.005, gain: 0.03 },
];

export class Race {
  /** That of one contender's lead at one look. */
  readonly chance: number;
  /** The runs that it may make. */
  readonly budget: number;
  /** Each, with the leader that it was behind. */
  readonly dropped = new Map<string, string>();

  constructor(
    private readonly baseline: string,
    private readonly by: Metric,
    entrants: number,
    /** The figures in which a gain may have a price. */
    private readonly metrics: readonly Metric[] = [by],
  ) {
    this.budget = Math.max(USUAL_ROUNDS * entrants, LEAST_BUDGET);
    this.chance = (SHARE_OF_LOOK * FALSE_WIN_CHANCE) / Math.max(entrants - 1, 1);
  }

  /** Who runs in the next round. The baseline stays for as long as any other. */
  field(results: readonly Result[], rounds: number): string[] {
    // A second run shows whether a failure is the allocator's, or the command's own.
    if (rounds < 2) return results.map(({ allocator }) => allocator);
    const measured = results.filter((result) => result.status === 'ok');
    const reference = measured.find(({ allocator }) => allocator === this.baseline);
    const running = (): Measured[] =>
      bestFirst(measured, this.by).filter(({ allocator }) => !this.dropped.has(allocator));
    if (!reference) return [];
    // One whose gain is cancelled cannot win, and so must put no other out.
    const [leader = reference, ...behind] = running().filter(
      (each) => !this.#isCancelled(each, reference, 1),
    );
    for (const result of behind.filter((each) => each !== reference))
      if (OUT.some(({ chance, gain }) => beats(leader, result, this.by, chance, gain)))
        this.dropped.set(result.allocator, leader.allocator);

    const field = running();
    const first = fewestRuns(this.chance);
    const made = sum(measured.map(({ seconds }) => seconds.samples.length));
    const spent = rounds >= USUAL_ROUNDS && made + field.length > this.budget;
    const looks = rounds === first || rounds === first + ROUNDS_TO_SECOND_LOOK;
    const alone = field.length === 1 && measured.length > 1;
    const over =
      alone ||
      spent ||
      (rounds >= first && field.length === 1) ||
      (looks && this.#isSettled(field, reference));
    return over ? [] : field.map(({ allocator }) => allocator);
  }

  /** Nobody can be much better than the one that would be chosen now. */
  #isSettled(field: readonly Measured[], reference: Measured): boolean {
    const hopefuls = field.filter((each) => !this.#isCancelled(each, reference));
    const chosen = hopefuls.find((each) => beats(each, reference, this.by, this.chance)) ?? reference;
    return hopefuls.every((each) => each === chosen || !mayBeat(each, chosen, this.by));
  }

  #isCancelled(own: Measured, reference: Measured, chance?: number): boolean {
    return cancellingPrice(own, reference, this.metrics, chance) !== undefined;
  }
}
