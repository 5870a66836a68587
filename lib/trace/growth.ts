// Whether a series of live bytes keeps rising.

import { KiB } from '../units.js';
import type { Reading } from './engine.js';

const PARTS = 5;
/** A part counts as a rise if it has this share of the whole gain. */
const LEAST_SHARE = 0.05;
/** A buffer that grows by a factor, as an array's does, stays level for up to half of its life. */
const [LEAST_STEP, LATEST_STEP_FROM] = [1.4, 0.45];

/** A smaller rise is not worth a look; nor, in a sampled trace, is one of fewer samples. */
const [LEAST_GROWTH, LEAST_SAMPLES] = [4 * KiB, 6];

export const leastGrowth = (sampleBytes: number): number =>
  Math.max(LEAST_GROWTH, LEAST_SAMPLES * sampleBytes);

/** The points of a view by the clock. */
const TICKS = 100;
/** In microseconds. A shorter pause may be a busy machine's, and none of the program's. */
export const LONGEST_STALL = 250_000;

/** The number of marks before the fall at the end, in which a program frees what it has built. */
function workingLength(times: readonly number[], live: readonly number[]): number {
  const [top, end] = [Math.max(...live), times.at(-1) ?? 0];
  const leaving = (now = 0, before = 0): boolean => now < top / 100 || (now <= before && now < top);
  let length = live.length;
  while (length > 1 && leaving(live[length - 1], live[length - 2])) length--;
  // What takes longer than the work before it is no shutdown.
  const worked = times[length - 1] ?? 0;
  return end - worked > Math.max(worked, LONGEST_STALL) ? live.length : length;
}

/**
 * Two views of the marks until the program shuts down. One leaves out its pauses, which would look like a level
 * stretch; the other is even by the clock, so that a busy start does not crowd the rest.
 */
export function workingMarks(marks: readonly Reading[], live: readonly number[]): number[][] {
  const times = marks.map(([event, time]) => (marks.at(-1)?.[1] ? time : event));
  const length = workingLength(times, live);
  const busy = [...marks.keys()].filter((mark) => mark < length && marks[mark]?.[0] !== marks[mark - 1]?.[0]);
  const end = times[length - 1] ?? 0;
  const ticks = Array.from({ length: TICKS + 1 }, (_, tick) =>
    times.findLastIndex((time, mark) => mark < length && time <= (end * tick) / TICKS),
  );
  return [busy, ticks];
}

/**
 * The bytes that a series gains after its first fifth, if it rises to its end; or else 0. It goes by the lowest
 * point of each fifth, so blocks that come and go do not hide a rise, and are not taken for one.
 */
export function steadyGain(series: readonly number[]): number {
  if (series.length < 2 * PARTS) return 0;
  const start = (part: number): number => Math.floor((series.length * part) / PARTS);
  const floors = [1, 2, 3, 4].map((part) => Math.min(...series.slice(start(part), start(part + 1))));
  const [first = 0, last = 0, end = 0] = [floors[0], floors.at(-1), series.at(-1)];
  let [highest, deepestFall, lastStep] = [0, 0, 0];
  for (let index = start(1); index < series.length; index++) {
    const [before = 0, value = 0] = [series[index - 1], series[index]];
    highest = Math.max(highest, value);
    deepestFall = Math.max(deepestFall, highest - value);
    if (before > 0 && value >= LEAST_STEP * before) lastStep = index;
  }
  const rises = [...floors.slice(1), end].map(
    (value, index) => value - (floors[index] ?? 0) > LEAST_SHARE * (end - first),
  );
  const count = rises.filter(Boolean).length;
  // Where much comes and goes, the floors must be as regular as a walk at random seldom is.
  const clear = last - first > 1.5 * deepestFall || (count === rises.length && isEven(floors));
  const smooth = count >= 3 && rises.at(-1) === true;
  const stepwise =
    count >= 2 && first > 0 && end >= 3 * first && lastStep >= LATEST_STEP_FROM * series.length;
  return clear && (smooth || stepwise) ? end - first : 0;
}

function isEven(floors: readonly number[]): boolean {
  const steps = floors.slice(1).map((value, index) => value - (floors[index] ?? 0));
  return Math.max(...steps) < 1.5 * Math.min(...steps) && (floors.at(-1) ?? 0) > 2 * (floors[0] ?? 0);
}
