// Whether a series of live bytes keeps rising.

const PARTS = 5;
/** A part counts as a rise if it has this share of the whole gain. */
const LEAST_SHARE = 0.05;
/** A buffer that grows by a factor, as an array's does, stays level for up to half of its life. */
const [LEAST_STEP, LATEST_STEP_FROM] = [1.4, 0.45];

/** The number of points before the fall at the end, in which a program frees what it has built. */
export function workingLength(live: readonly number[]): number {
  const top = Math.max(...live);
  let length = live.length;
  // It may level out for a point or two, once little is left.
  while (length > 1 && length > live.length - 3 && (live[length - 1] ?? 0) === live[length - 2]) length--;
  const falls = (index: number): boolean => (live[index] ?? 0) < (live[index - 1] ?? 0);
  while (
    length > 1 &&
    (falls(length - 1) || ((live[length - 1] ?? 0) < top / 100 && length > live.length / 2))
  )
    length--;
  return length;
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
