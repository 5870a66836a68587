import type { Changes, Diff } from '../trace/diff-result.js';
import { formatNumber, formatSize } from '../units.js';
import { entry, listOf } from './site-lists.js';
import type { Table, TextReport } from './table.js';

const SHOWN_SITES = 10;
const NAMES: Record<keyof Changes, string> = {
  leakedBytes: 'leaked',
  bytesAtPeak: 'at the peak',
  allocations: 'allocations',
  bytes: 'allocated',
};

const amountOf = (measure: keyof Changes, amount: number): string =>
  (measure === 'allocations' ? formatNumber : formatSize)(amount);
const changeOf = (measure: keyof Changes, change: number): string =>
  change === 0 ? 'none' : `${change > 0 ? '+' : '−'}${amountOf(measure, Math.abs(change))}`;

function totalsTable({ total }: Diff): Table {
  return {
    title: 'Totals',
    caption: 'of the whole program',
    head: ['', 'old', 'new', 'change'],
    wordColumns: [0],
    rows: (Object.keys(NAMES) as (keyof Changes)[]).map((measure) => {
      const { old, new: fresh, change } = total[measure];
      return {
        cells: [NAMES[measure], amountOf(measure, old), amountOf(measure, fresh), changeOf(measure, change)],
      };
    }),
    notes: [],
  };
}

function sitesList(title: string, sites: Diff['sites'], measures: Diff['measures']): Table {
  const entries = sites.slice(0, SHOWN_SITES).map((site) => {
    const measure = measures.find((each) => site[each].change === site.change) ?? 'bytes';
    const { old, new: fresh } = site[measure];
    const remark = `${NAMES[measure]} ${amountOf(measure, old)} → ${amountOf(measure, fresh)}`;
    return entry(changeOf(measure, site.change), site.frames, remark);
  });
  const count = `${formatNumber(sites.length)} ${sites.length === 1 ? 'function' : 'functions'}`;
  return listOf(
    title,
    sites.length > SHOWN_SITES
      ? `the first ${SHOWN_SITES} of ${count}`
      : sites.length > 0
        ? count
        : 'nothing',
    entries,
  );
}

function checkOf({ check, total }: Diff): Table | undefined {
  if (!check) return undefined;
  const growth = check.exceeded.map(
    (measure) => `${NAMES[measure]} ${changeOf(measure, total[measure].change)}`,
  );
  return check.passed
    ? listOf('Passed', `the growth is within ${check.limit}`, [])
    : listOf('Failed', `${growth.join(' and ')}, which is above ${check.limit}`, []);
}

export function diffReport(diff: Diff): TextReport {
  const { sites, measures } = diff;
  const describe = (label: string, { file, command, sampleBytes }: Diff['old']): string =>
    `${label}: ${file}${command && `, of ${command.slice(0, 200)}`}${sampleBytes ? '; sampled, so its figures are estimates' : ''}`;
  return {
    title: 'diff',
    conditions: [describe('Old', diff.old), describe('New', diff.new)],
    warnings: diff.warnings,
    tables: [
      totalsTable(diff),
      sitesList(
        'Grew',
        sites.filter(({ change }) => change > 0),
        measures,
      ),
      sitesList('Shrank', sites.filter(({ change }) => change < 0).reverse(), measures),
      checkOf(diff),
    ].filter((table) => table !== undefined),
  };
}
