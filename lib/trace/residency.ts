// Whose the resident memory is, where blocks or mappings are larger than the part of them that has been touched.

import { formatSize, KiB, MiB } from '../units.js';
import type { CallPaths } from './call-paths.js';
import type { Reading, Survey } from './engine.js';
import { steadyGain, workingMarks } from './growth.js';
import type { Finding, Mapping } from './profile-result.js';
import { type Gathered, grouped, placeOf, seriesOf } from './sites.js';

const PAGE = 4 * KiB;
/** Less than this, or than this share of the live bytes, leaves the ranking of the sites much as it is. */
const [LEAST_UNTOUCHED, LEAST_SHARE] = [16 * MiB, 0.25];
/** What a look found is taken to hold at the highest RSS, if the live bytes differ by at most this share of RSS. */
const MOST_CHANGE = 0.5;
const MOST_MAPPINGS = 20;
/** A mapping's course is judged at this many points, and a smaller rise is not worth a look. */
const [POINTS, LEAST_GROWTH] = [100, MiB];

/** For each call path that the recorder looked at, the bytes of its large blocks or its mappings. */
function sharesOf(
  { look }: Survey,
  paths: CallPaths,
  mapped: boolean,
): Map<number, { all: number; resident: number }> {
  const shares = new Map<number, { all: number; resident: number }>();
  for (let index = 0; index < look.length; index += 3) {
    const [key = 0, pages = 0, present = 0] = look.slice(index, index + 3);
    if (key % 2 !== Number(mapped)) continue;
    const path = paths.ofStack[Math.floor(key / 2)] ?? 0;
    const { all = 0, resident = 0 } = shares.get(path) ?? {};
    shares.set(path, { all: all + pages * PAGE, resident: resident + Math.min(present, pages) * PAGE });
  }
  return shares;
}

/** If much was untouched near the highest RSS, it gives each site its `resident` bytes then. */
export function noteUntouched(
  survey: Survey,
  marks: readonly Reading[],
  paths: CallPaths,
  sites: readonly Gathered[],
): Finding[] {
  const shares = sharesOf(survey, paths, false);
  const untouchedIn = (some: Iterable<number>): number =>
    [...some].reduce(
      (total, path) => total + (shares.get(path)?.all ?? 0) - (shares.get(path)?.resident ?? 0),
      0,
    );
  const untouched = untouchedIn(shares.keys());
  if (untouched < LEAST_UNTOUCHED) return [];
  const series = sites.map(({ origins }) => seriesOf(origins, marks.length, 1));
  const liveAt = (mark: number): number => series.reduce((total, values) => total + (values[mark] ?? 0), 0);
  const looked = marks.indexOf(survey.lookedAt);
  if (untouched < LEAST_SHARE * liveAt(looked)) return [];
  const highest = marks.reduce(
    (best, [, , rss], mark) => (rss >= (marks[best]?.[2] ?? 0) ? mark : best),
    looked,
  );
  const change = series.reduce(
    (total, values) => total + Math.abs((values[highest] ?? 0) - (values[looked] ?? 0)),
    0,
  );
  const mark = change <= MOST_CHANGE * survey.lookedAt[2] ? highest : looked;
  const rss = marks[mark]?.[2] ?? 0;
  for (const [index, { site, origins }] of sites.entries()) {
    const [then = 0, liveBytes = 0] = [series[index]?.[looked], series[index]?.[mark]];
    const share = 1 - Math.min(untouchedIn(new Set(origins.map(({ path }) => path))) / (then || 1), 1);
    if (liveBytes > 0) site.resident = { bytes: Math.min(Math.round(share * liveBytes), rss), liveBytes };
  }
  const detail = `RSS was ${formatSize(rss)} with ${formatSize(liveAt(mark))} live, since about ${formatSize(Math.min(untouched, liveAt(mark)))} of that was untouched or in swap, and took no memory`;
  return [{ cause: 'untouched', bytes: untouched, detail }];
}

function growthOf({ events, mappingChanges }: Survey, stacks: Survey['mappings']): number {
  const steps = Array.from(
    { length: POINTS + 1 },
    (_, point) => ((events + mappingChanges) * point) / POINTS,
  );
  const series = steps.map(() => 0);
  for (const [, , , ...course] of stacks) {
    let next = 0;
    for (const [point, step] of steps.entries()) {
      while ((course[next] ?? Infinity) <= step) next += 2;
      series[point] = (series[point] ?? 0) + (course[next - 1] ?? 0);
    }
  }
  const [view = []] = workingMarks(
    steps.map((step): Reading => [step, 0, 0, 0, 0]),
    series,
  );
  const gain = steadyGain(view.map((point) => series[point] ?? 0));
  return gain >= LEAST_GROWTH ? gain : 0;
}

/** The stacks of one path may have had their most at different times, so their sum is held to the program's. */
export function mappingsOf(survey: Survey, paths: CallPaths): Mapping[] {
  const shares = sharesOf(survey, paths, true);
  return [...grouped(survey.mappings, ([stack]) => paths.ofStack[stack] ?? 0)]
    .map(([path, stacks]) => {
      const total = (figure: 1 | 2): number => stacks.reduce((bytes, each) => bytes + each[figure], 0);
      return { path, stacks, peakBytes: Math.min(total(1), survey.peakMapped), lastBytes: total(2) };
    })
    .sort((a, b) => b.peakBytes - a.peakBytes)
    .slice(0, MOST_MAPPINGS)
    .map(({ path, stacks, ...bytes }) => ({
      frames: paths.placesOf(path).map(placeOf),
      ...bytes,
      growthBytes: growthOf(survey, stacks),
      ...(shares.has(path) && { residentBytes: shares.get(path)?.resident }),
    }));
}
