// The first screen of a profile: the sites that lead, each with its callers.

import { causesOfNothing } from '../trace/empty.js';
import {
  describeError,
  type Estimate,
  estimated,
  estimateOf,
  finerFlag,
  marginsOf,
  samplingOf,
  sumOf,
  wholeOf,
  withError,
} from '../trace/estimate.js';
import { leastGrowth } from '../trace/growth.js';
import { OTHER_CALLERS, type Place } from '../trace/names.js';
import { isOfLauncher } from '../trace/other-traces.js';
import type { Profile, Site, Weights } from '../trace/profile-result.js';
import { formatCount, formatNumber, formatSeconds, formatSize } from '../units.js';
import { AMOUNT_WIDTH, entry, LEAST_SHARE, listOf, remarksOf, SHOWN_CALLERS } from './entries.js';
import { chiefMappings, residentList } from './memory-lists.js';
import type { Table } from './table.js';

/** An error above the first share of its figure earns a remedy, which aims at the second. */
const [THIN_ERROR, WANTED_ERROR] = [0.5, 0.2];

/** A peak of this many times the leaks may be of blocks that were held to the end. */
const FREED_AT_EXIT = 2;

export const MEANING_OF_ERROR = 'and ± is their error at 95% confidence';

function blocksIn({ sampleBytes }: Profile, count: number): string {
  return `${sampleBytes ? 'about ' : ''}${formatCount(count, 'block')}`;
}

/** A note, where the samples say little of a figure. */
function thinness({ sampleBytes = 0 }: Profile, estimate: Estimate): string[] {
  const [{ value }, [below, above]] = [estimate, marginsOf(estimate)];
  const margin = Math.max(below, above);
  if (margin <= THIN_ERROR * value) return [];
  if (value === 0)
    return [`Up to ${formatSize(Math.round(above))} may have been missed. Record with --stacks to be sure.`];
  return [
    `The sample is thin: the truth is likely from ${formatSize(Math.round(value - below))} to ${formatSize(Math.round(value + above))}. Record with ${finerFlag(sampleBytes, margin, WANTED_ERROR * value)} to narrow that.`,
  ];
}

/** The path through which a site has most of one measure, and how to lead into it. */
function chiefPath(
  { sites = [], calls }: Profile,
  site: Site,
  weight: keyof Weights,
): [readonly Place[], string] {
  const index = sites.indexOf(site);
  const paths = new Map<string, { frames: Place[]; amount: number }>();
  for (const stack of calls?.stacks.filter((each) => each.site === index) ?? []) {
    const frames = stack.frames.slice(stack.inside).flatMap((frame) => calls?.frames[frame] ?? []);
    // Paths that part only further out read alike.
    const key = stack.frames
      .slice(stack.inside)
      .slice(0, SHOWN_CALLERS + 1)
      .join();
    if (frames.at(-1)?.function !== OTHER_CALLERS)
      paths.set(key, {
        frames: paths.get(key)?.frames ?? frames,
        amount: (paths.get(key)?.amount ?? 0) + stack[weight],
      });
  }
  const [chief] = [...paths.values()].sort((a, b) => b.amount - a.amount);
  if (!chief?.amount) return [site.frames, 'from'];
  const percent = Math.round((100 * chief.amount) / site[weight]);
  return [chief.frames, percent < 100 ? `${percent || '<1'}% from` : 'from'];
}

function leaders(
  profile: Profile,
  measure: keyof Weights | 'growthBytes',
  most: number,
  remark: (site: Site) => string = () => '',
): string[] {
  const ranked = (profile.sites ?? [])
    .filter((site) => site[measure] > 0)
    .sort((a, b) => b[measure] - a[measure]);
  const shown = ranked
    .slice(0, most)
    .filter((site) => site[measure] >= LEAST_SHARE * (ranked[0]?.[measure] ?? 0));
  const format = measure === 'allocations' ? formatNumber : formatSize;
  const rest = ranked.slice(shown.length);
  const sampling = samplingOf(profile);
  const estimate = (site: Site): Estimate =>
    measure === 'growthBytes'
      ? estimated(site.growthBytes, site.standardErrors?.growthBytes, sampling.sampleBytes)
      : estimateOf(site, measure, sampling);
  const remarks = (...texts: string[]): string => texts.filter(Boolean).join(', ');
  const entries = shown.map((site) => {
    const [frames, lead] = chiefPath(profile, site, measure === 'growthBytes' ? 'bytesAtPeak' : measure);
    return entry(format(site[measure]), frames, remarks(describeError(estimate(site)), remark(site)), {
      lead,
      through: site.through,
    });
  });
  const ofRest = sumOf(rest.map(estimate));
  const more = formatCount(rest.length, 'more site');
  const others = `${format(ofRest.value).padStart(AMOUNT_WIDTH)}  ${remarks(more, describeError(ofRest))}`;
  return [...entries, ...(rest.length > 0 ? [others] : [])];
}

function leakList(profile: Profile, most: number): Table[] {
  const { leaks } = profile;
  if (!leaks) return [];
  const { runtime, suppressed } = leaks;
  const blocks = (count: number): string => blocksIn(profile, count);
  const about = profile.sampleBytes ? 'about ' : '';
  const leaked = estimateOf(wholeOf(profile), 'leakedBytes', samplingOf(profile));
  const elsewhere =
    (profile.unrecorded && 'the program that it went on to left no trace') ||
    (isOfLauncher(profile) && `most of the work is in ${profile.otherTraces?.largest.trace}`);
  const none =
    (profile.sampleBytes && 'none of the samples') ||
    ((profile.lostEvents || profile.replaced) &&
      'not known, since the trace lacks part of the run; none in the rest') ||
    (chiefMappings(profile).length > 0 ? 'nothing that came from malloc' : 'nothing');
  const some = `${withError(leaked, formatSize)} in ${blocks(leaks.blocks)}`;
  const caption = elsewhere
    ? `not known, since ${elsewhere}; ${leaks.blocks > 0 ? some : 'none'} in this trace`
    : (leaks.blocks > 0 && some) || none;
  return [
    listOf('Leaked', caption, [
      ...leaders(profile, 'leakedBytes', most, (site) => blocks(site.leakedBlocks)),
      ...thinness(profile, leaked),
      ...(profile.hasScripts && profile.complete && profile.totals.peakBytes > FREED_AT_EXIT * leaks.bytes
        ? [
            'A runtime frees what its script still holds as it exits. For that, see "At the peak" and "Growing".',
          ]
        : []),
      ...suppressed.map(
        (each) =>
          `Suppressed by leak:${each.pattern}: ${about}${formatSize(each.bytes)} in ${blocks(each.blocks)}.`,
      ),
      ...(runtime.blocks > 0
        ? [
            `The language's runtime keeps ${about}${formatSize(runtime.bytes)} in ${blocks(runtime.blocks)}, which is no leak.`,
          ]
        : []),
    ]),
  ];
}

function memoryList(profile: Profile): Table[] {
  const { memory, totals } = profile;
  const seconds = memory?.points.at(-1)?.seconds;
  if (!memory || seconds === undefined) return [];
  const live = withError(estimateOf(wholeOf(profile), 'bytesAtPeak', samplingOf(profile)), formatSize);
  const isMapped =
    memory.findings.some(({ cause }) => cause === 'mmap') && chiefMappings(profile).length === 0;
  const mapped = isMapped ? memory.mappings.slice(0, 3) : [];
  return [
    listOf(
      'Memory',
      `up to ${totals.allocations > 0 ? `${live} live, ` : ''}${formatSize(memory.peakMappedBytes)} mapped and ${formatSize(memory.peakRssBytes)} of RSS, in ${formatSeconds(seconds)}`,
      [
        ...memory.findings.map(
          ({ cause, detail }) => `${cause === 'fragmentation' ? 'Fragmentation: ' : ''}${detail}.`,
        ),
        ...mapped
          .filter(({ frames }) => frames.length > 0)
          .map(({ peakBytes, frames }) => entry(formatSize(peakBytes), frames, '', { through: 'mmap' })),
      ],
    ),
  ];
}

/** All that a snapshot can tell of its sites. */
function liveList(profile: Profile, most: number): Table {
  const live = estimateOf(wholeOf(profile), 'bytesAtPeak', samplingOf(profile));
  if (profile.totals.allocations === 0)
    return remarksOf('Live now', 'no sample yet', [
      'Let the program allocate for longer, or set a smaller sample.',
    ]);
  const blocks = (site: Site): string => blocksIn(profile, site.allocations);
  const caption = `${withError(live, formatSize)} as asked for, which leaves out the room that the heap has added`;
  return listOf('Live now', caption, leaders(profile, 'bytesAtPeak', most, blocks));
}

/** With `most` sites in each, and some more for leaks. */
export function siteLists(profile: Profile, most: number): Table[] {
  const { totals, sites = [], sampleBytes = 0 } = profile;
  if (profile.snapshot) return [liveList(profile, 3 * most)];
  if (totals.allocations === 0) {
    const caption = 'the trace has no allocation, so it says nothing about leaks';
    return [
      remarksOf('Nothing was recorded', caption, causesOfNothing(sampleBytes, profile.bypass)),
      ...memoryList(profile),
    ];
  }
  const whole = (measure: keyof Weights): Estimate =>
    estimateOf(wholeOf(profile), measure, samplingOf(profile));
  const growing = leaders(profile, 'growthBytes', most);
  return [
    ...leakList(profile, most + 2),
    ...(sites.length > 0
      ? [
          listOf('At the peak', withError(whole('bytesAtPeak'), formatSize), [
            ...leaders(profile, 'bytesAtPeak', most),
            ...thinness(profile, whole('bytesAtPeak')),
          ]),
          ...residentList(profile, most, false),
          listOf(
            'Allocations',
            withError(whole('allocations'), formatNumber),
            leaders(profile, 'allocations', most),
          ),
          listOf(
            'Growing',
            growing.length > 0
              ? 'live bytes that kept rising, and their gain after the first fifth'
              : `no site kept rising${sampleBytes ? `, but this sample hides a gain below about ${formatSize(leastGrowth(sampleBytes))}` : ''}`,
            growing,
          ),
        ]
      : []),
    ...memoryList(profile),
  ];
}
