import type { Changes, Diff } from '../trace/diff-result.js';
import { causesOfNothing, otherWarnings } from '../trace/empty.js';
import { marginsOfChange, pairOf, withError } from '../trace/estimate.js';
import { boundsOf, parseLimit } from '../trace/gate.js';
import { formatCount, formatNumber, formatSize } from '../units.js';
import { entry, listOf, remarksOf } from './entries.js';
import { MEANING_OF_ERROR } from './site-lists.js';
import type { Table, TextReport } from './table.js';

const SHOWN_SITES = 10;
const NAMES: Record<keyof Changes, string> = {
  leakedBytes: 'leaked',
  bytesAtPeak: 'at the peak',
  allocations: 'allocations',
  bytes: 'allocated',
};

const areSnapshots = (diff: Diff): boolean => Boolean(diff.old.isSnapshot && diff.new.isSnapshot);
const nameOf = (diff: Diff, measure: keyof Changes): string =>
  areSnapshots(diff) ? `live${measure === 'allocations' ? ' blocks' : ''}` : NAMES[measure];
const formatOf = (measure: keyof Changes): ((amount: number) => string) =>
  measure === 'allocations' ? formatNumber : formatSize;
const changeOf = (measure: keyof Changes, change: number): string =>
  change === 0 ? 'none' : `${change > 0 ? '+' : '−'}${formatOf(measure)(Math.abs(change))}`;
const functions = (count: number): string => formatCount(count, 'function');

/** The old amount, the new one and the change, each with its error if it has one. */
function amountsOf(diff: Diff, changes: Changes, measure: keyof Changes): [string, string, string] {
  const [pair, format] = [pairOf(changes, measure, diff), formatOf(measure)];
  const margin = Math.round(Math.max(...marginsOfChange(pair)));
  const change = changeOf(measure, changes[measure].change);
  return [
    withError(pair[0], format),
    withError(pair[1], format),
    margin > 0 ? `${change} ±${format(margin)}` : change,
  ];
}

function totalsTable(diff: Diff): Table {
  return {
    title: 'Totals',
    caption: areSnapshots(diff) ? 'of the blocks made since sampling began' : 'of the whole program',
    head: ['', 'old', 'new', 'change'],
    wordColumns: [0],
    rows: (areSnapshots(diff) ? ['leakedBytes' as const] : (Object.keys(NAMES) as (keyof Changes)[])).map(
      (measure) => ({
        cells: [nameOf(diff, measure), ...amountsOf(diff, diff.total, measure)],
      }),
    ),
    notes: [],
  };
}

/** `sign` is 1 for those that grew. */
function sitesList(title: string, diff: Diff, sign: 1 | -1): Table {
  const changed = diff.sites.filter(({ change }) => sign * change > 0);
  const sites = (sign > 0 ? changed : changed.toReversed()).filter(({ withinNoise }) => !withinNoise);
  const entries = sites.slice(0, SHOWN_SITES).map((site) => {
    const measure = diff.measures.find((each) => site[each].change === site.change) ?? 'bytes';
    const [old, fresh] = amountsOf(diff, site, measure);
    return entry(changeOf(measure, site.change), site.frames, `${nameOf(diff, measure)} ${old} → ${fresh}`);
  });
  const noisy = changed.length - sites.length;
  const none = diff.old.sampleBytes || diff.new.sampleBytes ? 'nothing that the samples can show' : 'nothing';
  const count = sites.length > 0 ? functions(sites.length) : none;
  return listOf(title, sites.length > SHOWN_SITES ? `the first ${SHOWN_SITES} of ${count}` : count, [
    ...entries,
    ...(noisy > 0
      ? [`Within the noise of sampling: ${functions(noisy)}. A smaller --sample tells more.`]
      : []),
  ]);
}

/** The gate's outcome, if there was a limit. */
export function checkTables(diff: Diff): Table[] {
  const { check, total } = diff;
  if (!check) return [];
  const sampled = diff.old.sampleBytes > 0 || diff.new.sampleBytes > 0;
  const limit = parseLimit(check.limit);
  const growthOf = (measures: Diff['measures']): string =>
    measures
      .map((measure) => `${nameOf(diff, measure)} ${changeOf(measure, total[measure].change)}`)
      .join(' and ');
  const intervalOf = (measure: keyof Changes): string => {
    const [{ allowed, below, above }, { change }] = [boundsOf(limit, diff, measure), total[measure]];
    const [low, high] = [change - below, change + above].map((end) => changeOf(measure, Math.round(end)));
    return `The gate's interval, ${nameOf(diff, measure)}: ${low} to ${high}, where the limit allows +${formatOf(measure)(Math.round(allowed))}.`;
  };
  const intervalsOf = (measures: Diff['measures']): string[] =>
    sampled
      ? [
          ...measures.map(intervalOf),
          'That is wider than the ± of the totals, so that noise fails at most about one run in 1,000.',
        ]
      : [];
  if (!check.passed)
    return [
      remarksOf(
        'Failed',
        `${growthOf(check.exceeded)}, which is above ${check.limit}`,
        intervalsOf(check.exceeded),
      ),
    ];
  if (!check.unclear) return [listOf('Passed', `the growth is within ${check.limit}`, [])];
  const { measures, recordWith } = check.unclear;
  return [
    remarksOf('Too thin a sample to tell', `${growthOf(measures)}, against a limit of ${check.limit}`, [
      ...intervalsOf(measures),
      `This does not fail. To tell, record both with ${recordWith}.`,
    ]),
  ];
}

function tablesOf(diff: Diff): Table[] {
  const empty = (['old', 'new'] as const).filter((side) => diff.total.allocations[side] === 0);
  if (empty.length > 0) {
    const caption = `the ${empty.join(' trace and the ')} trace ${empty.length > 1 ? 'have' : 'has'} no allocation, so there is nothing to compare`;
    return [
      remarksOf(
        'Nothing was recorded',
        caption,
        causesOfNothing(Math.max(...empty.map((side) => diff[side].sampleBytes))),
      ),
    ];
  }
  // With no stacks, it is not known what grew.
  const lists = diff.stacks.length > 0 ? [sitesList('Grew', diff, 1), sitesList('Shrank', diff, -1)] : [];
  return [totalsTable(diff), ...lists, ...checkTables(diff)];
}

export function diffReport(diff: Diff): TextReport {
  const describe = (label: string, { file, command, sampleBytes }: Diff['old']): string =>
    `${label}: ${file}${command && `, of ${command.slice(0, 200)}`}${sampleBytes ? `; sampled about once in ${formatSize(sampleBytes)}` : ''}`;
  const sampled = diff.old.sampleBytes > 0 || diff.new.sampleBytes > 0;
  return {
    title: 'diff',
    conditions: [
      describe('Old', diff.old),
      describe('New', diff.new),
      ...(sampled ? [`Sampled figures are estimates, ${MEANING_OF_ERROR}`] : []),
    ],
    warnings: otherWarnings(diff.warnings),
    tables: tablesOf(diff),
  };
}
