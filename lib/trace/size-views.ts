// The parts of a profile that go by size, type and lifetime.

import { advise } from './advice.js';
import type { RawProfile, RawRow } from './engine.js';
import type { Grouping } from './grouping.js';
import { shortened } from './names.js';
import type { Profile, ProfileRow } from './profile-result.js';

// These keep the page within a few MiB, however long the trace.
const MOST_ROWS = 1500;
const MOST_CHAINS = 100;

/** The rows that matter most by either measure: the bytes that they hold, and the calls that they make. */
function chiefRows(rows: RawRow[]): RawRow[] {
  const byBytes = rows.toSorted((a, b) => b.usage[6] - a.usage[6] || b.usage[0] - a.usage[0]);
  const busiest = new Set(rows.toSorted((a, b) => b.usage[0] - a.usage[0]).slice(0, MOST_ROWS / 3));
  let room = MOST_ROWS - busiest.size;
  return byBytes.filter((row) => busiest.has(row) || room-- > 0);
}

function rowOf(
  { usage, leaked: [leaked, leakedBytes], history, size, byNew, ...groups }: RawRow,
  { places, types }: Grouping,
  moment: number,
): ProfileRow {
  const [allocations, bytes, temporary, , , , , , bytesAtPeak] = usage;
  const [, current = 0, peak = 0, currentBytes = 0] = history.findLast(([from]) => from <= moment) ?? [];
  const [{ type, alignment, elementSize }, place] = [types.at(groups.type), places.at(groups.function)];
  return {
    type: shortened(type),
    function: shortened(place.function),
    location: place.location,
    size,
    by: byNew ? 'new' : 'malloc',
    ...{
      alignment,
      elementSize,
      allocations,
      bytes,
      temporary,
      current,
      currentBytes,
      peak,
      bytesAtPeak,
      leaked,
      leakedBytes,
      history,
    },
  };
}

/** From the first bucket that has anything to the last. */
function occupied<Bucket extends { count: number }>(buckets: Bucket[]): Bucket[] {
  const used = ({ count }: Bucket): boolean => count > 0;
  return buckets.slice(Math.max(buckets.findIndex(used), 0), buckets.findLastIndex(used) + 1);
}

type SizeViews = Pick<
  Profile,
  'timeline' | 'sizes' | 'lifetimes' | 'shortLifetimes' | 'rows' | 'omittedRows' | 'reallocChains' | 'advice'
>;

/** The rows' current counts are those at `moment`. */
export function sizeViews(raw: RawProfile, grouping: Grouping, moment: number): SizeViews {
  const chains = raw.chains.map(([count, reallocations, longest, largestBytes, bytesCopied], number) => {
    const place = grouping.places.at(number);
    return {
      function: shortened(place.function),
      location: place.location,
      chains: count,
      reallocations,
      longest,
      largestBytes,
      bytesCopied,
    };
  });
  const rows = chiefRows(raw.rows).map((row) => rowOf(row, grouping, moment));
  return {
    timeline: raw.moments.map(([event, bytes, mostBytes, blocks]) => ({ event, bytes, mostBytes, blocks })),
    sizes: occupied(raw.sizes.map(([count, bytes], power) => ({ upTo: 2 ** power, count, bytes }))),
    lifetimes: occupied(raw.lifetimes.map((count, power) => ({ upTo: 2 ** power, count }))),
    shortLifetimes: raw.shortLifetimes,
    rows,
    omittedRows: raw.rows.length - rows.length,
    reallocChains: chains
      .filter(({ reallocations }) => reallocations > 0)
      .sort((a, b) => b.bytesCopied - a.bytesCopied || b.reallocations - a.reallocations)
      .slice(0, MOST_CHAINS),
    advice: advise(raw, grouping).map((advice) => ({ ...advice, subject: shortened(advice.subject) })),
  };
}
