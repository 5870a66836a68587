// Memory over time: live bytes beside what the program has mapped and what the system counts.

import { formatSize, MiB } from '../units.js';
import type { RawProfile, Reading, Survey } from './engine.js';
import { estimated, marginsOf } from './estimate.js';
import { LONGEST_STALL } from './growth.js';
import type { Finding, MemoryPoint } from './profile-result.js';

/** Less than this, or than this share of RSS, explains nothing. */
const [LEAST_BYTES, LEAST_SHARE] = [16 * MiB, 0.35];
/** Of the run, during which the allocator must hold that much. */
const LEAST_STRETCH = 0.2;
/** In microseconds. What the allocator holds through a pause this long counts, however long the run. */
const LEAST_REST = 750_000;

export function pointsOf({ readings }: Survey, marks: readonly Reading[], raw: RawProfile): MemoryPoint[] {
  return marks.map(([event, microseconds, rssBytes, , mappedBytes], index) => ({
    event,
    liveBytes: raw.marks[index]?.[0] ?? 0,
    ...(readings.length > 0 && { seconds: microseconds / 1e6, mappedBytes, rssBytes }),
  }));
}

const matters = (bytes: number, rss: number): boolean => bytes >= Math.max(LEAST_BYTES, LEAST_SHARE * rss);

interface Accounted {
  event: number;
  time: number;
  rss: number;
  files: number;
  live: number;
  /** Freed, and still resident. */
  held: number;
  mapped: number;
  residentMapped: number;
}

/** A mapping may be untouched, so it gets only the RSS that the heap cannot have. The heap keeps its size until RSS falls. */
function account(
  { staticBytes, sampleBytes, droppedMicroseconds }: Survey,
  marks: readonly Reading[],
  raw: RawProfile,
): Accounted[] {
  const [[, , startRss = 0, startFiles = 0] = []] = droppedMicroseconds > 0 ? [] : marks;
  let heap = 0;
  return marks.map(([event, time, rss, files, mapped], index) => {
    const [live = 0, allocated = 0] = raw.marks[index] ?? [];
    const gained = Math.max(rss - files - (startRss - startFiles), 0);
    heap = Math.min(Math.max(heap, live), gained);
    const residentMapped = Math.min(mapped, gained - heap);
    // What sampling may have missed of the live bytes is not held.
    const [, missed] = marginsOf(estimated(live, undefined, sampleBytes));
    const held = Math.min(gained - staticBytes - residentMapped, allocated) - live - missed;
    return { event, time, rss, files, live, held, mapped, residentMapped };
  });
}

function fragmentation(points: readonly Accounted[], raw: RawProfile): Finding[] {
  const [end, peak] = [points.at(-1)?.time ?? 0, raw.total[6]];
  let stretch = 0;
  let [worst, atRest]: (Accounted | undefined)[] = [];
  for (const [index, point] of points.entries()) {
    const before = points[index - 1];
    if (!before || !matters(point.held, point.rss)) continue;
    // A program that frees everything on its way out shows the same, and has nothing to mend.
    const leaving = (before.live - point.live) / peak > (0.25 * (point.time - before.time)) / end;
    const pinned = index === points.length - 1 && point.live >= peak / 50;
    if (leaving && !pinned) continue;
    const rested = point.event === before.event && point.time - before.time >= LEAST_REST;
    stretch += pinned || rested ? Infinity : point.time - before.time;
    if (point.held > (worst?.held ?? 0)) worst = point;
    if (rested && point.held > (atRest?.held ?? 0)) atRest = point;
  }
  // Between two bursts, what is held is about to be used again.
  worst = atRest ?? worst;
  if (!worst || stretch < Math.max(LEAST_STRETCH * end, LONGEST_STALL)) return [];
  const detail = `RSS was ${formatSize(worst.rss)} with ${formatSize(worst.live)} live. About ${formatSize(worst.held)} had been freed, and the allocator still held it. That part is no leak: \`heapsmith compare --goal mean-memory\` finds an allocator that gives it back`;
  return [{ cause: 'fragmentation', bytes: worst.held, detail }];
}

/** What makes RSS much larger than the live bytes. */
export function explain(survey: Survey, marks: readonly Reading[], raw: RawProfile): Finding[] {
  const points = account(survey, marks, raw);
  const [{ rss = 0, files = 0, mapped = 0, residentMapped = 0 } = {}] = points
    .toReversed()
    .sort((a, b) => b.rss - a.rss);
  const resident = Math.min(mapped, residentMapped + files);
  const findings = fragmentation(points, raw);
  const at = `At its highest RSS, ${formatSize(rss)},`;
  if (matters(resident, rss))
    findings.push({
      cause: 'mmap',
      bytes: resident,
      detail: `${at} the program had mapped ${formatSize(mapped)} by itself, which no allocator sees`,
    });
  else if (matters(files, rss))
    findings.push({
      cause: 'files',
      bytes: files,
      detail: `${at} ${formatSize(files)} was code and other files, which the system can take back`,
    });
  return findings.sort((a, b) => b.bytes - a.bytes);
}
