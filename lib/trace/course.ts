// Memory over time: live bytes beside what the program has mapped and what the system counts.

import { formatSize, MiB } from '../units.js';
import type { RawProfile, Reading, Survey } from './engine.js';
import { LONGEST_STALL } from './growth.js';
import type { Finding, MemoryPoint } from './profile-result.js';

/** Some points are spread by the clock and some by the calls, so that neither a busy nor a calm stretch is lost. */
const [BY_CLOCK, BY_EVENTS] = [80, 50];
/** Less than this, or than this share of RSS, explains nothing. */
const [LEAST_BYTES, LEAST_SHARE] = [16 * MiB, 0.35];
/** Of the run, during which the allocator must hold that much. */
const LEAST_STRETCH = 0.2;

/** Between the readings on either side of an event. */
function readingAt(readings: readonly Reading[], event: number): Reading {
  const before = readings.findLast(([at]) => at <= event) ?? [event, 0, 0, 0, 0];
  const after = readings.find(([at]) => at > event) ?? before;
  const share = after === before ? 0 : (event - before[0]) / (after[0] - before[0]);
  const between = (index: 1 | 2 | 3): number =>
    Math.round(before[index] + share * (after[index] - before[index]));
  return [event, between(1), between(2), between(3), before[4]];
}

/** The moments of the course, in order. A trace with no clock gives zeroes but for the events. */
export function chooseMarks({ readings, cleanUp }: Survey): Reading[] {
  const end = readings.at(-1)?.[1] ?? 0;
  const highest = new Map<number, Reading>();
  for (const reading of readings) {
    const part = Math.floor((BY_CLOCK * reading[1]) / (end + 1));
    if (reading[2] >= (highest.get(part)?.[2] ?? 0)) highest.set(part, reading);
  }
  const taken = new Set([...readings.slice(0, 1), ...highest.values(), ...readings.slice(-1)]);
  const count = readings.length > 0 ? BY_EVENTS : BY_EVENTS + BY_CLOCK;
  const events = new Set(
    Array.from({ length: count + 1 }, (_, index) => Math.round((cleanUp * index) / count)),
  );
  for (const [event] of taken) events.delete(event);
  return [...taken, ...[...events].map((event) => readingAt(readings, event))].sort(
    (a, b) => a[0] - b[0] || a[1] - b[1],
  );
}

export function pointsOf({ readings }: Survey, marks: readonly Reading[], raw: RawProfile): MemoryPoint[] {
  return marks.map(([event, microseconds, rssBytes, , mappedBytes], index) => ({
    event,
    liveBytes: raw.marks[index]?.[0] ?? 0,
    ...(readings.length > 0 && { seconds: microseconds / 1e6, mappedBytes, rssBytes }),
  }));
}

const matters = (bytes: number, rss: number): boolean => bytes >= Math.max(LEAST_BYTES, LEAST_SHARE * rss);

interface Accounted {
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
function account({ staticBytes }: Survey, marks: readonly Reading[], raw: RawProfile): Accounted[] {
  const [[, , startRss = 0, startFiles = 0] = []] = marks;
  let heap = 0;
  return marks.map(([, time, rss, files, mapped], index) => {
    const [live = 0, allocated = 0] = raw.marks[index] ?? [];
    const gained = Math.max(rss - files - (startRss - startFiles), 0);
    heap = Math.min(Math.max(heap, live), gained);
    const residentMapped = Math.min(mapped, gained - heap);
    const held = Math.min(gained - staticBytes - residentMapped, allocated) - live;
    return { time, rss, files, live, held, mapped, residentMapped };
  });
}

function fragmentation(points: readonly Accounted[], raw: RawProfile): Finding[] {
  const [end, peak] = [points.at(-1)?.time ?? 0, raw.total[6]];
  let [stretch, worst] = [0, undefined as (typeof points)[number] | undefined];
  for (const [index, point] of points.entries()) {
    const before = points[index - 1];
    if (!before || !matters(point.held, point.rss)) continue;
    // A program that frees everything on its way out shows the same, and has nothing to mend.
    const leaving = (before.live - point.live) / peak > (0.25 * (point.time - before.time)) / end;
    const pinned = index === points.length - 1 && point.live >= peak / 50;
    if (leaving && !pinned) continue;
    stretch += pinned ? Infinity : point.time - before.time;
    if (point.held > (worst?.held ?? 0)) worst = point;
  }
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
