// The parts of a profile that go by size, type and lifetime.

import { advise } from './advice.js';
import type { RawProfile, RawRow } from './engine.js';
import type { Grouping } from './grouping.js';
import { shortened } from './names.js';
import type { Profile, ProfileRow } from './profile-result.js';
import { errorsOf, varianceOf } from './variances.js';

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

function rowOf(row: RawRow, { places, types }: Grouping, moment: number): ProfileRow {
  const {
    usage,
    leaked: [leaked, leakedBytes],
    history,
    size,
    byNew,
    ...groups
  } = row;
  const [allocations, bytes, temporary, , , , , , bytesAtPeak] = usage;
  const [, current = 0, peak = 0, currentBytes = 0] = history.findLast(([from]) => from <= moment) ?? [];
  const [{ type, alignment, elementSize }, place] = [types.at(groups.type), places.at(groups.function)];
  const errors = errorsOf([row], [], ['allocations', 'bytes', 'bytesAtPeak']);
  if (errors.standardErrors)
    errors.standardErrors.leakedBytes = Math.round(
      Math.sqrt((varianceOf([row], 'leakedBytes') * leakedBytes) / (usage[4] || 1)),
    );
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
    ...errors,
  };
}

function sizesOf({ sizes, rows, rowVariances }: RawProfile): Profile['sizes'] {
  return sizes.map(([count, bytes], power) => {
    const upTo = 2 ** power;
    if (count === 0 || rowVariances.length === 0) return { upTo, count, bytes };
    const own = rows.filter(({ size }) => size <= upTo && (power === 0 || size > upTo / 2));
    const errorOf = (figure: 'allocations' | 'bytes'): number =>
      Math.round(Math.sqrt(varianceOf(own, figure)));
    return { upTo, count, bytes, standardErrors: { count: errorOf('allocations'), bytes: errorOf('bytes') } };
  });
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
    sizes: occupied(sizesOf(raw)),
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
