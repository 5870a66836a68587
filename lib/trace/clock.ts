// When things happened. Events carry no time, so that is worked out from the readings between them.

import type { Reading, Survey } from './engine.js';

/** Some marks are spread by the clock and some by the calls, so that neither a busy nor a calm stretch is lost. */
const [BY_CLOCK, BY_EVENTS] = [80, 50];

/** The microseconds from a reading at `time` until the next is due. See native/trace/record/gauge.hpp. */
const intervalAfter = (time: number): number => Math.min(Math.max(Math.floor(time / 256), 1000), 1_000_000);

/**
 * The recorder takes a reading at the first call after one is due. So where a reading is late, the calls before it
 * were over by the time that it was due, and the program then paused. This adds a reading where each pause began.
 * A fall in RSS goes with those calls, and a rise with the pause, in which the program may have filled its blocks.
 */
function withPauses(readings: readonly Reading[]): Reading[] {
  return readings.flatMap((reading, index): Reading[] => {
    const [event, time, rss] = reading;
    const before = readings[index - 1] ?? reading;
    const interval = intervalAfter(before[1]);
    if (event === before[0] || time - before[1] <= 2 * interval) return [reading];
    const lower = rss < before[2] ? reading : before;
    return [[event, before[1] + interval, lower[2], lower[3], reading[4]], reading];
  });
}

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
export function chooseMarks(survey: Survey): Reading[] {
  const readings = withPauses(survey.readings);
  const end = readings.at(-1)?.[1] ?? 0;
  const highest = new Map<number, Reading>();
  const taken = new Set([...readings.slice(0, 1), ...readings.slice(-1)]);
  for (const [index, reading] of readings.entries()) {
    const part = Math.floor((BY_CLOCK * reading[1]) / (end + 1));
    if (reading[2] >= (highest.get(part)?.[2] ?? 0)) highest.set(part, reading);
    // A pause that would show needs both of its ends.
    const before = readings[index - 1] ?? reading;
    if (reading[1] - before[1] > end / BY_CLOCK) taken.add(before).add(reading);
  }
  for (const reading of highest.values()) taken.add(reading);
  if (survey.look.length > 0) taken.add(survey.lookedAt);
  // A trace that has started over has no course before its first reading.
  const first = survey.droppedMicroseconds > 0 ? (readings[0]?.[0] ?? 0) : 0;
  const count = readings.length > 0 ? BY_EVENTS : BY_EVENTS + BY_CLOCK;
  const events = new Set(
    Array.from(
      { length: count + 1 },
      (_, index) => first + Math.round(((survey.cleanUp - first) * index) / count),
    ),
  );
  for (const [event] of taken) events.delete(event);
  return [...taken, ...[...events].map((event) => readingAt(readings, event))].sort(
    (a, b) => a[0] - b[0] || a[1] - b[1],
  );
}
