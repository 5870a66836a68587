import { sum } from 'simple-statistics';
import { formatNumber, formatSize, KiB } from '../units.js';
import type { RawProfile, RawRow } from './engine.js';
import { estimated, marginsOf } from './estimate.js';
import type { Grouping } from './grouping.js';
import { describePlace } from './names.js';
import type { Advice } from './profile-result.js';
import { grouped } from './sites.js';
import { varianceOf } from './variances.js';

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

/** Of the blocks of `rows` at the peak, each of which saves `savingOf` its size. */
function savingIn(
  rows: readonly RawRow[],
  savingOf: (size: number) => number,
): Pick<Advice, 'savedBytes' | 'standardErrors'> {
  const variance = sum(rows.map((row) => varianceOf([row], 'blocksAtPeak') * savingOf(row.size) ** 2));
  return {
    savedBytes: Math.round(sum(rows.map(({ size, usage }) => usage[7] * savingOf(size)))),
    ...(variance > 0 && { standardErrors: { savedBytes: Math.round(Math.sqrt(variance)) } }),
  };
}

const countOf = (rows: readonly RawRow[]): string =>
  `${rows[0]?.variances ? 'about ' : ''}${formatNumber(sum(rows.map(({ usage }) => usage[7])))}`;

/** One sample of a small block stands for thousands, and must not make a case by itself. */
function worthwhile(advice: Advice[]): Advice[] {
  return advice
    .filter(
      ({ savedBytes, standardErrors }) =>
        savedBytes - marginsOf(estimated(savedBytes, standardErrors?.savedBytes, 0))[0] >= LEAST_SAVING,
    )
    .sort((a, b) => b.savedBytes - a.savedBytes)
    .slice(0, MOST_OF_EACH);
}

function pools({ rows }: RawProfile, { types }: Grouping): Advice[] {
  const pooled = rows.filter((row) => row.size <= LARGEST_POOLED);
  return [...grouped(pooled, ({ type, size }) => `${type} ${size}`).values()].map((own) => {
    const [{ type, size }] = own as [RawRow];
    const name = types.at(type).type;
    const slot = Math.max(size, 8);
    return {
      remedy: 'pool',
      subject: name ? `${name}, ${size} bytes` : `blocks of ${size} bytes`,
      ...savingIn(own, () => inGlibc(size) - slot),
      detail: `${countOf(own)} are live at the peak; each takes ${inGlibc(size)} bytes in glibc and ${slot} in a LinkedPool`,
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
      ...savingIn(pooled, (size) => inGlibc(size) - WITH_RECORDS * slot(size)),
      detail: `${countOf(pooled)} are live at the peak; use heapsmith run --allocator customnew`,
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
