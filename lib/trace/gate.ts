// `diff --fail-above`: it passes nothing that it did not see, and fails nothing that sampling could have made.

import { HeapsmithError, invalid } from '../errors.js';
import { parseSize } from '../units.js';
import type { Diff } from './diff-result.js';
import { nothingRecorded } from './empty.js';
import { finerFlag, marginsOfChange, pairOf } from './estimate.js';
import { describeLargest, isOfLauncher } from './other-traces.js';
import type { WholeProfile } from './profile-result.js';
import { FILTERED, UNRECORDED } from './trace-head.js';

/** The most that noise may fail a program that grew by just the limit, over all of the measures. */
const FALSE_ALARMS = 0.001;
/** With a margin of this share of the limit, a program that has not changed passes nineteen times in twenty. */
const WANTED_MARGIN = 0.65;

/** The growth that is allowed: an amount, or a percentage of the old total. */
export interface Limit {
  text: string;
  amount: number;
  percent: number;
}

export function parseLimit(limit: string | number): Limit {
  const text = String(limit);
  const percent = /^\s*(\d+(?:\.\d+)?)\s*%\s*$/.exec(text)?.[1];
  if (percent) return { text, amount: 0, percent: Number(percent) };
  try {
    return { text, amount: parseSize('failAbove', limit), percent: 0 };
  } catch {
    throw invalid('failAbove', 'an amount such as 64K, or a share such as 10%', limit);
  }
}

/** Refuses a profile that is not of the program's whole work. */
export function checkWhole(file: string, profile: WholeProfile): void {
  const { totals, sampleBytes, lostEvents, replaced, filtered, unrecorded, bypass, otherTraces } = profile;
  const refusal = 'it cannot be held to a limit';
  if (bypass && totals.allocations === 0)
    throw new HeapsmithError(nothingRecorded(file, sampleBytes, refusal, bypass));
  if (filtered) throw new HeapsmithError(`${file} has lost events, so ${refusal}; ${FILTERED}`);
  if (unrecorded)
    throw new HeapsmithError(`${file} lacks the rest of its run, so ${refusal}; its process ${UNRECORDED}`);
  if (lostEvents)
    throw new HeapsmithError(`${file} has lost events, so ${refusal}; ${bypass ?? 'record it again'}`);
  if (replaced)
    throw new HeapsmithError(
      `${file} ends where its process went on to run another program, so ${refusal}; give that program's trace, which has the process's number after this one's name`,
    );
  if (otherTraces && isOfLauncher(profile))
    throw new HeapsmithError(
      `${file} is only a launcher's, so ${refusal}: ${describeLargest(otherTraces, profile)}. Record the program directly, give that trace, or add --tree`,
    );
  if (totals.allocations === 0) throw new HeapsmithError(nothingRecorded(file, sampleBytes, refusal));
}

type Gated = Pick<Diff, 'total' | 'measures' | 'old' | 'new'>;

/** The growth that is allowed, and how far below and above its estimate the gate takes it that the true one may lie. */
export function boundsOf(
  limit: Limit,
  { total, measures, ...sides }: Gated,
  measure: keyof Diff['total'],
): Record<'allowed' | 'below' | 'above', number> {
  const pair = pairOf(total, measure, sides);
  const [below, above] = marginsOfChange(pair, FALSE_ALARMS / measures.length, 1 + limit.percent / 100);
  return { allowed: limit.amount + (total[measure].old * limit.percent) / 100, below, above };
}

export function checkOf(limit: Limit, gated: Gated): NonNullable<Diff['check']> {
  const { total, measures, ...sides } = gated;
  const verdicts = measures.map((measure) => {
    const { allowed, below, above } = boundsOf(limit, gated, measure);
    const excess = total[measure].change - allowed;
    return {
      measure,
      exceeded: excess > below,
      within: excess + above <= 0,
      room: allowed / Math.max(below, above),
    };
  });
  const exceeded = verdicts.filter((each) => each.exceeded).map(({ measure }) => measure);
  const unclear = verdicts.filter((each) => !each.exceeded && !each.within);
  const gap = Math.max(sides.old.sampleBytes, sides.new.sampleBytes);
  return {
    limit: limit.text,
    passed: exceeded.length === 0,
    exceeded,
    ...(unclear.length > 0 && {
      unclear: {
        measures: unclear.map(({ measure }) => measure),
        recordWith: finerFlag(gap, 1, WANTED_MARGIN * Math.min(...unclear.map(({ room }) => room))),
      },
    }),
  };
}
