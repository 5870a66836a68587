// Where RSS is not what the live blocks suggest: the program's own mappings, and blocks that are barely touched.

import type { Mapping, Profile } from '../trace/profile-result.js';
import { formatSize } from '../units.js';
import { entry, LEAST_SHARE, listOf } from './entries.js';
import type { Table } from './table.js';

/** A site is listed for what it has not touched, if that is this share of the first one's resident bytes. */
const LEAST_UNTOUCHED = 0.1;

/** Those that grow, or that stay and hold much of the RSS; if they are more than the heap leaks or gains. */
export function chiefMappings({ memory, leaks, sites = [] }: Profile): Mapping[] {
  const holdsRss = memory?.findings.some(({ cause }) => cause === 'mmap');
  const amountOf = ({ growthBytes = 0, lastBytes, residentBytes }: Mapping): number =>
    Math.max(
      Math.min(growthBytes, residentBytes ?? Infinity),
      holdsRss ? Math.min(residentBytes ?? 0, lastBytes) : 0,
    );
  const mappings = (memory?.mappings ?? []).toSorted((a, b) => amountOf(b) - amountOf(a));
  const most = mappings[0] ? amountOf(mappings[0]) : 0;
  const ofHeap = sites.reduce((bytes, { growthBytes }) => Math.max(bytes, growthBytes), leaks?.bytes ?? 0);
  return most > ofHeap ? mappings.filter((each) => amountOf(each) >= LEAST_SHARE * most) : [];
}

function mappedList(profile: Profile, most: number): Table[] {
  const entries = chiefMappings(profile)
    .slice(0, most)
    .map(({ frames, peakBytes, growthBytes, residentBytes }) => {
      const remarks = [
        growthBytes && 'kept rising',
        residentBytes !== undefined && `about ${formatSize(residentBytes)} resident`,
      ];
      return entry(formatSize(peakBytes), frames, remarks.filter(Boolean).join(', '), { through: 'mmap' });
    });
  const caption = 'memory that malloc never sees, such as that of a private allocator';
  return entries.length > 0 ? [listOf('Mapped by the program', caption, entries)] : [];
}

/** It `leads` if the site with the most live bytes is not the one with the most resident. */
export function residentList({ sites = [] }: Profile, most: number, leads: boolean): Table[] {
  const held = sites.flatMap((site) => (site.resident ? { site, ...site.resident } : []));
  const ranked = held.toSorted((a, b) => b.bytes - a.bytes);
  const [first] = ranked;
  if (!first || leads !== held.some(({ liveBytes }) => liveBytes > first.liveBytes)) return [];
  const emptiest = held.toSorted((a, b) => b.liveBytes - b.bytes - (a.liveBytes - a.bytes));
  const shown = new Set([
    ...ranked.slice(0, most).filter(({ bytes }) => bytes >= LEAST_SHARE * first.bytes),
    ...emptiest
      .slice(0, most)
      .filter(({ bytes, liveBytes }) => liveBytes - bytes >= LEAST_UNTOUCHED * first.bytes),
  ]);
  const entries = [...shown].map(({ site, bytes, liveBytes }) =>
    entry(formatSize(bytes), site.frames, `of ${formatSize(liveBytes)} live`, { through: site.through }),
  );
  return [
    listOf(
      'Resident',
      'much that is live was never touched; near the highest RSS, each site held about',
      entries,
    ),
  ];
}

/** What comes before all else, since the usual lists would mislead. */
export function leadingLists(profile: Profile, most: number): Table[] {
  return [...mappedList(profile, most), ...residentList(profile, most, true)];
}
