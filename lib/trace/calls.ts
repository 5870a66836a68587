// The call paths that a profile keeps, for its flame graph, trees and timeline. The rest are summed, so no byte is lost.

import type { CallPaths } from './call-paths.js';
import type { Origin } from './engine.js';
import { Numbering } from './grouping.js';
import { type Code, OTHER_CALLERS, OTHER_SITES, type Place } from './names.js';
import type { Calls } from './profile-result.js';
import { type Gathered, grouped, placeOf, seriesOf, summed, WEIGHTS } from './sites.js';

// For each measure. These keep the page within a few MiB, however many stacks the trace has.
const [MOST_PATHS, MOST_SITES] = [600, 150];
/** A deeper path keeps its two ends. */
const [INNER_FRAMES, OUTER_FRAMES] = [96, 32];
/** Of those inside a script's function, the outermost are kept. */
const MOST_INSIDE = 32;

/** For each of the weights, the heaviest items until their sizes add up to `most`. */
function leadersOf<Item>(
  items: readonly Item[],
  weights: (item: Item) => number[],
  most: number,
  sizeOf: (item: Item) => number = () => 1,
): Set<Item> {
  const weighed = items.map((item) => ({ item, weights: weights(item) }));
  return new Set(
    (weighed[0]?.weights ?? []).flatMap((_, index) => {
      let room = most;
      // Each takes some room, so none below the `most`th can lead.
      const least =
        Float64Array.from(weighed, (each) => each.weights[index] ?? 0)
          .sort()
          .at(-most) ?? 0;
      return weighed
        .filter((each) => (each.weights[index] ?? 0) >= Math.max(least, Number.MIN_VALUE))
        .sort((a, b) => (b.weights[index] ?? 0) - (a.weights[index] ?? 0))
        .map(({ item }) => item)
        .filter((item) => {
          room -= sizeOf(item);
          return room >= 0;
        });
    }),
  );
}

/** A path is kept with all of its threads or with none, so that what one thread gains and another loses cancels. */
function chiefOrigins(origins: readonly Origin[], paths: CallPaths): Set<Origin> {
  const weighed = [...grouped(origins, ({ path }) => path).values()].map((each) => {
    const total = summed(each, paths);
    const highest = each.reduce((bytes, { usage }) => bytes + usage[6], 0);
    return { each, weights: [...WEIGHTS.map((weight) => total[weight]), highest] };
  });
  const leaders = leadersOf(
    weighed,
    ({ weights }) => weights,
    MOST_PATHS,
    ({ each }) => each.length,
  );
  return new Set([...leaders].flatMap(({ each }) => each));
}

function historyOf(origins: readonly Origin[], marks: number): number[] {
  if (origins.length === 1) return origins[0]?.history ?? [];
  const series = ([1, 2, 3] as const).map((figure) => seriesOf(origins, marks, figure));
  const history: number[] = [];
  for (let mark = 0; mark < marks; mark++)
    if (series.some((values) => values[mark] !== (values[mark - 1] ?? 0)))
      history.push(mark, ...series.map((values) => values[mark] ?? 0));
  return history;
}

export function chiefCalls(
  sites: readonly Gathered[],
  paths: CallPaths,
  threads: string[],
  marks: number,
): Calls {
  const keptOrigins = chiefOrigins(
    sites.flatMap(({ origins }) => origins),
    paths,
  );
  const keptSites = leadersOf(
    sites,
    ({ site }) => [site.growthBytes, ...WEIGHTS.map((weight) => site[weight])],
    MOST_SITES,
  );
  const frames = new Numbering<Place>({ function: '[unknown]', location: '' });
  const label = (name: string): number => frames.numberOf({ function: name, location: '' });
  const known = new Map<Code, number>();
  const numberOf = (code: Code): number =>
    known.get(code) ?? known.set(code, frames.numberOf(placeOf(code))).get(code) ?? 0;
  const framesOf = (path: number): number[] => {
    const all = paths.placesOf(path).map(numberOf);
    if (all.length > INNER_FRAMES + OUTER_FRAMES)
      all.splice(INNER_FRAMES, all.length - INNER_FRAMES - OUTER_FRAMES, label('[more frames]'));
    return all.length > 0 ? all : [0];
  };
  const stacks: Calls['stacks'] = [];
  const add = (site: number, numbers: number[], origins: Origin[], inner: number[] = []): void => {
    const path = { frames: [...inner, ...numbers], ...(inner.length > 0 && { inside: inner.length }) };
    for (const [thread, each] of grouped(origins, ({ thread }) => thread))
      stacks.push({ site, thread, ...path, ...summed(each, paths), history: historyOf(each, marks) });
  };
  const addPath = (site: number, path: number, origins: Origin[]): void =>
    add(site, framesOf(path), origins, paths.insideOf(path).slice(-MOST_INSIDE).map(numberOf));
  const ofOtherSites: Origin[][] = [];
  for (const [index, gathered] of sites.entries()) {
    const rest = gathered.origins.filter((origin) => !keptOrigins.has(origin));
    for (const origin of gathered.origins) if (keptOrigins.has(origin)) addPath(index, origin.path, [origin]);
    const [first] = rest;
    if (!first) continue;
    if (!keptSites.has(gathered)) ofOtherSites.push(rest);
    else if (rest.every(({ path }) => path === first.path)) addPath(index, first.path, rest);
    else add(index, [framesOf(first.path)[0] ?? 0, label(OTHER_CALLERS)], rest);
  }
  if (ofOtherSites.length > 0) add(-1, [label(OTHER_SITES)], ofOtherSites.flat());
  return { frames: frames.values, threads, stacks };
}
