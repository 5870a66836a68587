import { otherWarnings } from '../trace/empty.js';
import { samplingOf } from '../trace/estimate.js';
import { Numbering } from '../trace/grouping.js';
import type { Place } from '../trace/names.js';
import type { Profile } from '../trace/profile-result.js';
import { formatNumber, formatSize } from '../units.js';
import type { ExplorerData } from './browser/explorer.js';
import type { RowsData } from './browser/rows.js';
import { histogram, lineChart } from './charts.js';
import { briefly } from './entries.js';
import { leadingLists } from './memory-lists.js';
import { figures, page, paragraphs, section, titled, widget } from './page.js';
import {
  adviceTable,
  chainsTable,
  omissions,
  processesTable,
  profileConditions,
  sizesTable,
  totalsTable,
} from './profile-tables.js';
import { siteLists } from './site-lists.js';

const [SHOWN_SITES, SHOWN_PROCESSES] = [3, 30];

const CONTROLS = `<div class="controls">
<label>Type <input name="type" type="search"></label><label>Function or caller <input name="function" type="search"></label>
<label class="wide">Moment <input name="moment" type="range" min="0"></label><output></output></div>
<div class="scroll tall"><table><thead></thead><tbody></tbody></table></div><p role="status"></p>`;

const EXPLORER = `<div class="timeline"></div><div class="controls">
<label class="wide">From <input name="from" type="range" min="0" value="0"></label><label class="wide">To <input name="to" type="range" min="0"></label>
<button name="whole">Whole run</button></div>
<div class="controls"><label>Measure <select name="measure"></select></label><label>Thread <select name="thread"></select></label>
<label>View <select name="view"><option value="flame">flame graph</option><option value="down">top-down tree</option><option value="up">bottom-up tree</option></select></label>
<label>Search <input name="search" type="search"></label><button name="unzoom">Reset zoom</button></div>
<p role="status"></p><p class="chosen" aria-live="polite"></p><div class="flame"></div><div class="tree"></div>`;

function explorer(profile: Profile): string | undefined {
  const { calls, memory, sites = [], leaks } = profile;
  if (!calls || !memory) return undefined;
  const named = new Set(calls.stacks.map(({ site }) => site));
  const data: ExplorerData = {
    calls,
    points: memory.points,
    sampling: samplingOf(profile),
    sites: sites.map((site, index) => (named.has(index) ? briefly(site) : '')),
    hasProcesses: profile.processes !== undefined,
    measure: leaks?.bytes ? 'leakedBytes' : 'bytesAtPeak',
  };
  if (profile.snapshot)
    return titled(
      'Live bytes by site',
      'choose a frame to zoom',
      widget('explorer', { ...data, measure: 'bytesAtPeak', isSnapshot: true }, EXPLORER),
    );
  const caption = 'live bytes by site; drag across it to pick a range, and choose a frame to zoom';
  return titled('Memory over time', caption, widget('explorer', data, EXPLORER));
}

function memoryChart({ timeline }: Profile): string {
  const lines = [
    { name: 'live', colour: 6, values: timeline.map(({ bytes }) => bytes) },
    { name: 'highest since the point before', colour: 1, values: timeline.map(({ mostBytes }) => mostBytes) },
  ];
  return lineChart('Bytes, after each number of events', lines, {
    categories: timeline.map(({ event }) => formatNumber(event)),
    scale: 'value',
    format: formatSize,
  });
}

/** Of each row's place, in the call paths that the profile has kept. */
function callersOf({ rows, calls, sites = [] }: Profile): RowsData['callers'] {
  const keyOf = (place: Place | undefined): string => `${place?.function}\0${place?.location}`;
  const paths = [
    ...sites.map(({ frames }) => frames),
    ...(calls?.stacks ?? []).map(({ frames, inside }) =>
      frames.slice(inside).flatMap((frame) => calls?.frames[frame] ?? []),
    ),
  ];
  const [names, groups] = [new Numbering(''), new Numbering('')];
  const ofRow = rows.map((row) => groups.numberOf(keyOf(row)));
  const ofGroup = groups.values.map(() => new Set<number>());
  for (const [place, ...callers] of paths) {
    const known = ofGroup[groups.numberOf(keyOf(place))];
    for (const caller of known ? callers : []) known?.add(names.numberOf(caller.function));
  }
  return { names: names.values, ofGroup: ofGroup.map((each) => [...each]), groupOfRow: ofRow };
}

export function profileHtml(profile: Profile): string {
  const { sizes, lifetimes, shortLifetimes, timeline, rows, at } = profile;
  const data: RowsData = {
    rows,
    callers: callersOf(profile),
    events: timeline.map(({ event }) => event),
    at,
    sampling: samplingOf(profile),
  };
  const top = {
    title: 'profile',
    conditions: profileConditions(profile),
    warnings: otherWarnings(profile.warnings),
  };
  const leading = leadingLists(profile, SHOWN_SITES).map((list) => section(list));
  const lists = [...siteLists(profile, SHOWN_SITES), processesTable(profile, SHOWN_PROCESSES)].map((list) =>
    section(list),
  );
  if (profile.totals.allocations === 0) return page(top, [...leading, ...lists]);
  const sizeCharts = [
    histogram(
      'Allocations',
      sizes.map(({ upTo, count }) => [formatSize(upTo), count]),
      formatNumber,
    ),
    histogram(
      'Bytes',
      sizes.map(({ upTo, bytes }) => [formatSize(upTo), bytes]),
      formatSize,
    ),
  ];
  if (profile.snapshot)
    return page(top, [...lists, explorer(profile) ?? '', section(sizesTable(profile), () => sizeCharts)]);
  return page(top, [
    ...leading,
    section(totalsTable(profile)),
    ...lists,
    explorer(profile) ??
      titled(
        'Memory over time',
        `the peak is after event ${formatNumber(profile.totals.peakEvent)}`,
        figures([memoryChart(profile)]),
      ),
    section(adviceTable(profile)),
    // The bars have no errors, so a sampled profile gets the table too.
    profile.sampleBytes
      ? section(sizesTable(profile), () => sizeCharts)
      : titled('Sizes', 'each bar takes the sizes above the one before', figures(sizeCharts)),
    profile.sampleBytes || lifetimes.length === 0
      ? ''
      : titled(
          'Lifetimes',
          'of freed blocks, in events',
          figures([
            histogram(
              'All, by powers of two',
              lifetimes.map(({ upTo, count }) => [formatNumber(upTo), count]),
              formatNumber,
            ),
            histogram(
              'The short-lived, one by one',
              shortLifetimes.map((count, index) => [String(index + 1), count]),
              formatNumber,
            ),
          ]),
        ),
    titled(
      'By type, size and function',
      'choose a heading to sort, and a moment for the current and peak counts',
      widget('rows', data, CONTROLS) + paragraphs(omissions(profile)),
    ),
    section(chainsTable(profile)),
  ]);
}
