import { sum } from 'simple-statistics';
import { formatNumber, formatSize, KiB } from '../units.js';
import type { RawProfile } from './engine.js';
import type { Grouping } from './grouping.js';
import { describePlace } from './names.js';
import type { Advice } from './profile-result.js';

const CUSTOMNEW_THRESHOLD = 128;
/** Up to here the profile knows exact sizes. */
const LARGEST_POOLED = 1024;
/** A pool takes memory by pages of this size, so less would not show. */
const LEAST_SAVING = 64 * KiB;
const MOST_OF_EACH = 10;
/** A pool's records of its pages add about this much to its slots. */
const WITH_RECORDS = 1.01;

const roundUp = (size: number, step: number): number => Math.ceil(size / step) * step;
const inGlibc = (size: number): number => Math.max(32, roundUp(size + 8, 16));

function worthwhile(advice: Advice[]): Advice[] {
  return advice
    .filter(({ savedBytes }) => savedBytes >= LEAST_SAVING)
    .sort((a, b) => b.savedBytes - a.savedBytes)
    .slice(0, MOST_OF_EACH);
}

function pools({ rows }: RawProfile, { types }: Grouping): Advice[] {
  const groups = new Map<string, { type: number; size: number; count: number }>();
  for (const { type, size, usage } of rows.filter((row) => row.size <= LARGEST_POOLED)) {
    groups.set(`${type} ${size}`, {
      type,
      size,
      count: (groups.get(`${type} ${size}`)?.count ?? 0) + usage[7],
    });
  }
  return [...groups.values()].map(({ type, size, count }) => {
    const name = types.at(type).type;
    const slot = Math.max(size, 8);
    return {
      remedy: 'pool',
      subject: name ? `${name}, ${size} bytes` : `blocks of ${size} bytes`,
      savedBytes: count * (inGlibc(size) - slot),
      detail: `${formatNumber(count)} are live at the peak; each takes ${inGlibc(size)} bytes in glibc and ${slot} in a LinkedPool`,
    };
  });
}

function customnew({ rows }: RawProfile): Advice[] {
  const pooled = rows.filter(({ byNew, size }) => byNew && size <= CUSTOMNEW_THRESHOLD);
  const slot = (size: number): number => (size <= 8 ? 8 : roundUp(size, 16));
  return [
    {
      remedy: 'customnew',
      subject: `every new of up to ${CUSTOMNEW_THRESHOLD} bytes`,
      savedBytes: Math.round(
        sum(pooled.map(({ size, usage }) => usage[7] * (inGlibc(size) - WITH_RECORDS * slot(size)))),
      ),
      detail: `${formatNumber(sum(pooled.map(({ usage }) => usage[7])))} are live at the peak; use heapsmith run --allocator customnew`,
    },
  ];
}

function brug({ chains }: RawProfile, { places }: Grouping): Advice[] {
  return chains.map(([, reallocations, , largest, , copiedLarge], place) => ({
    remedy: 'brug',
    subject: describePlace(places.at(place)) || 'every realloc (record with --stacks for call sites)',
    savedBytes: copiedLarge,
    detail: `${formatNumber(reallocations)} reallocations, to ${formatSize(largest)}; above 128 KiB Brug grows a block without a copy`,
  }));
}

/** What would save memory against glibc, and what would save copying. */
export function advise(raw: RawProfile, grouping: Grouping): Advice[] {
  return [pools(raw, grouping), customnew(raw), brug(raw, grouping)].flatMap(worthwhile);
}
