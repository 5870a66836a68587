// A site is a place in the user's code that allocates, with all of its sizes, callers and threads.

import { type CallPaths, KEPT, NO_EXCUSE, SUPPRESSED } from './call-paths.js';
import type { Origin, RawProfile, Reading } from './engine.js';
import { leastGrowth, steadyGain, workingMarks } from './growth.js';
import { type Code, type Place, shortened } from './names.js';
import type { Leaks, Site, Weighed, Weights } from './profile-result.js';
import type { Suppression } from './suppressions.js';
import { errorsOf, varianceOf } from './variances.js';

/** The leaders by each measure have all their callers, and the rest a few. */
const [LEADERS, FEW_FRAMES] = [50, 8];
/** Where blocks come and go, the samples among them wander. A rise must be this many standard errors of that. */
const LEAST_SCORE = 3;

export const WEIGHTS = ['leakedBytes', 'bytesAtPeak', 'allocations', 'bytes'] as const;

/** A site, and the origins that it sums. */
export interface Gathered {
  site: Site;
  origins: Origin[];
}

export const placeOf = ({ function: name, location }: Code): Place => ({
  function: shortened(name),
  location,
});

/** At each of `count` marks, the sum of one of the three figures of the histories. */
export function seriesOf(origins: readonly Origin[], count: number, figure: 1 | 2 | 3): number[] {
  const series = new Array<number>(count).fill(0);
  for (const { history } of origins)
    for (let index = 0; index < history.length; index += 4) {
      const mark = history[index] ?? 0;
      const before = index > 0 ? (history[index + figure - 4] ?? 0) : 0;
      series[mark] = (series[mark] ?? 0) + (history[index + figure] ?? 0) - before;
    }
  for (let mark = 1; mark < count; mark++) series[mark] = (series[mark] ?? 0) + (series[mark - 1] ?? 0);
  return series;
}

/** A function that calls itself is a site for each place from which it is entered. */
function keyOf(path: number, paths: CallPaths): string {
  return paths
    .placesOf(path, paths.isRecursive(path) ? 2 : 1)
    .map((place) => `${place.function}\0${place.location}`)
    .join('\0');
}

export function grouped<Item, Key>(items: readonly Item[], keyOf: (item: Item) => Key): Map<Key, Item[]> {
  const groups = new Map<Key, Item[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return groups;
}

export function byWeights(a: Weights, b: Weights): number {
  return (
    b.leakedBytes - a.leakedBytes ||
    b.bytesAtPeak - a.bytesAtPeak ||
    b.allocations - a.allocations ||
    b.bytes - a.bytes
  );
}

export function leakingOf(origins: readonly Origin[], paths: CallPaths): Origin[] {
  return origins.filter(({ path }) => paths.excuseOf(path) === NO_EXCUSE);
}

export function summed(origins: readonly Origin[], paths: CallPaths): Weighed {
  const total = { allocations: 0, bytes: 0, bytesAtPeak: 0, leakedBytes: 0 };
  for (const { usage, path } of origins) {
    total.allocations += usage[0];
    total.bytes += usage[1];
    total.bytesAtPeak += usage[8];
    total.leakedBytes += paths.excuseOf(path) === NO_EXCUSE ? usage[4] : 0;
  }
  return origins[0]?.variances
    ? { ...total, ...errorsOf(origins, leakingOf(origins, paths), WEIGHTS) }
    : total;
}

/** Every site, from the one that leaks most. */
export function gatherSites(
  raw: RawProfile,
  paths: CallPaths,
  marks: readonly Reading[],
  sampleBytes: number,
): Gathered[] {
  const views = workingMarks(
    marks,
    raw.marks.map(([live]) => live),
  );
  const least = leastGrowth(sampleBytes);
  const growthOf = (origins: Origin[]): [gain: number, standardError: number] => {
    const total = (figure: 1 | 4 | 6): number => origins.reduce((sum, { usage }) => sum + usage[figure], 0);
    if (total(6) < least) return [0, 0];
    const series = seriesOf(origins, marks.length, 1);
    const gain = Math.max(...views.map((view) => steadyGain(view.map((mark) => series[mark] ?? 0))));
    // Beyond the gain, a block counts in the error if it was live at one end and not at the other.
    const replaced = 2 * Math.min(Math.max(...series) - gain, total(1) - total(4));
    const errorOf = (bytes: number): number => Math.sqrt((bytes * varianceOf(origins, 'bytes')) / total(1));
    return gain >= Math.max(least, LEAST_SCORE * errorOf(replaced))
      ? [gain, Math.round(errorOf(gain + replaced))]
      : [0, 0];
  };
  const groups = [...grouped(raw.origins, ({ path }) => keyOf(path, paths)).values()].map((origins) => {
    const unexcused = leakingOf(origins, paths);
    const [growthBytes, growthError] = growthOf(unexcused);
    const chief = [...grouped(origins, ({ path }) => path)]
      .map(([path, each]) => ({ path, weights: summed(each, paths) }))
      .reduce((best, each) => (byWeights(each.weights, best.weights) < 0 ? each : best));
    const site: Site = {
      function: '',
      location: '',
      ...paths.placesOf(chief.path, 1).map(placeOf)[0],
      through: paths.calleeOf(chief.path),
      ...summed(origins, paths),
      leakedBlocks: unexcused.reduce((total, { usage }) => total + usage[3], 0),
      temporary: origins.reduce((total, { usage }) => total + usage[2], 0),
      growthBytes,
      frames: [],
    };
    if (site.standardErrors) site.standardErrors.growthBytes = growthError;
    return { site, origins, path: chief.path };
  });
  const leaders = new Set(
    [...WEIGHTS, 'growthBytes' as const].flatMap((weight) =>
      groups.toSorted((a, b) => b.site[weight] - a.site[weight]).slice(0, LEADERS),
    ),
  );
  for (const group of groups)
    group.site.frames = paths.placesOf(group.path, leaders.has(group) ? Infinity : FEW_FRAMES).map(placeOf);
  return groups.sort((a, b) => byWeights(a.site, b.site));
}

/** Sorts what the program itself never freed. */
export function leaksOf(raw: RawProfile, paths: CallPaths, suppressions: readonly Suppression[]): Leaks {
  const byExcuse = grouped(raw.origins, ({ path }) => paths.excuseOf(path));
  const left = (excuse: number, [blocks, bytes] = [0, 0]): { blocks: number; bytes: number } =>
    (byExcuse.get(excuse) ?? []).reduce(
      (total, { usage }) => ({ blocks: total.blocks + usage[3], bytes: total.bytes + usage[4] }),
      { blocks, bytes },
    );
  return {
    ...left(NO_EXCUSE),
    runtime: left(KEPT, raw.cleanedUp),
    suppressed: suppressions
      .map(({ pattern }, index) => ({ pattern, ...left(SUPPRESSED + index) }))
      .filter(({ blocks }) => blocks > 0),
  };
}
