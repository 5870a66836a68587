// The realloc suite on one screen.

import { geometricMean } from 'simple-statistics';
import { type Allocator, catalogue, isPreloadable } from '../allocators/catalogue.js';
import { type Measured, type Measurement, measuredIn } from '../measure/result.js';
import { leastBy, speedup } from '../measure/statistics.js';
import { quoted } from '../shell.js';
import { formatNumber, formatSeconds, formatSize } from '../units.js';
import type { Row, Table } from './table.js';
import { withVersionColumn } from './versions.js';

/** The groups of the suite's workloads, as stored results have them. */
export const GROUPS = {
  growth: 'large growth',
  noHarm: 'no harm',
  programs: 'real programs',
  startUp: 'start-up',
  threads: 'moves by thread count',
} as const;

const COLUMNS = { growth: GROUPS.growth, programs: GROUPS.programs, other: GROUPS.noHarm };
const BAR_WIDTH = 12;
const EIGHTHS = ' ▏▎▍▌▋▊▉';
/** More names than this would take the verdict past one screen. */
const MOST_LEVEL = 2;
const OURS = ['general', 'growth', 'composed', 'pools'];

/** One allocator over one group, in geometric means. */
interface Mean {
  allocator: string;
  seconds: number;
  bytes: number;
  /** The time of each round. */
  rounds: number[];
}

/** Those of a group that some allocator ran. */
function workloadsIn(measurement: Measurement, group: string): string[] {
  return measurement.workloads
    .filter((each) => each.group === group && measuredIn(measurement, each.name).length > 0)
    .map(({ name }) => name);
}

function resultOf(measurement: Measurement, workload: string, allocator: string): Measured | undefined {
  return measuredIn(measurement, workload).find((each) => each.allocator === allocator);
}

/** Undefined unless it finished them all, since a mean of fewer would flatter it. */
function meanOf(measurement: Measurement, group: string, allocator: string): Mean | undefined {
  const workloads = workloadsIn(measurement, group);
  const results = workloads.flatMap((workload) => resultOf(measurement, workload, allocator) ?? []);
  if (results.length === 0 || results.length < workloads.length) return undefined;
  const mean = (figure: (result: Measured) => number): number => geometricMean(results.map(figure));
  return {
    allocator,
    seconds: mean(({ seconds }) => seconds.median),
    bytes: mean(({ peakRssBytes }) => peakRssBytes.median),
    rounds: Array.from(
      { length: Math.min(...results.map(({ seconds }) => seconds.samples.length)) },
      (_, round) => mean(({ seconds }) => seconds.samples[round] ?? Number.NaN),
    ),
  };
}

function bar(share: number): string {
  const eighths = Math.max(Math.round(8 * BAR_WIDTH * share), 1);
  return '█'.repeat(eighths >> 3) + EIGHTHS[eighths % 8]?.trim();
}

function overviewTable(measurement: Measurement, means: Mean[], fastest: Mean): Table {
  const slowest = Math.max(...means.map(({ seconds }) => seconds));
  const columns = Object.entries(COLUMNS).filter(([, group]) => workloadsIn(measurement, group).length > 0);
  const failed = (allocator: string, workloads?: string[]): boolean =>
    measurement.results.some(
      (each) =>
        each.allocator === allocator &&
        each.status === 'failed' &&
        (workloads?.includes(each.workload) ?? true),
    );
  const rows = measurement.allocators.map(({ name }): Row => {
    const [growth = '', ...others] = columns.map(([, group]) => {
      const mean = meanOf(measurement, group, name);
      if (mean) return formatSeconds(mean.seconds);
      return failed(name, workloadsIn(measurement, group)) ? 'failed' : 'skipped';
    });
    const mean = means.find(({ allocator }) => allocator === name);
    const tone = (failed(name) && 'bad') || (mean === fastest && 'good');
    return {
      cells: [
        name,
        growth,
        mean ? bar(mean.seconds / slowest) : '',
        mean ? formatSize(mean.bytes) : '',
        ...others,
      ],
      ...(tone && { tone }),
    };
  });
  return withVersionColumn(measurement, {
    title: 'Overview',
    caption: 'the mean time and peak where blocks grow; then on other work',
    head: ['allocator', 'growth', '', 'peak RSS', ...columns.slice(1).map(([title]) => title)],
    wordColumns: [0, 2],
    tiedColumns: [2],
    endsWithSpare: true,
    rows,
    notes: [],
  });
}

/** With too few runs to tell, it is not. */
function isLevel(winner: Mean, other: Mean): boolean {
  return (speedup(other.rounds, winner.rounds).low ?? Infinity) <= 1;
}

function against(winner: Mean, other: Mean): string {
  const { low } = speedup(other.rounds, winner.rounds);
  const memory = `${formatNumber(winner.bytes / other.bytes)}× the memory`;
  if (isLevel(winner, other)) return `no clear difference in time, ${memory}`;
  return `${formatNumber(other.seconds / winner.seconds)}× as fast${low === null ? '? (too few runs)' : ''}, in ${memory}`;
}

/** Where it does worst against the baseline, if it loses clearly anywhere. */
function lossOf(measurement: Measurement, allocator: string): string[] {
  const losses = Object.values(COLUMNS)
    .flatMap((group) => workloadsIn(measurement, group))
    .flatMap((workload) => {
      const ratio = resultOf(measurement, workload, allocator)?.speedup;
      return ratio?.high && ratio.high < 1 ? { workload, slowness: 1 / ratio.value } : [];
    });
  const worst = leastBy(losses, ({ slowness }) => -slowness);
  return worst
    ? [
        `Its worst loss is ${worst.workload}, at ${formatNumber(worst.slowness)}× ${measurement.baseline}'s time.`,
      ]
    : [];
}

function verdictOf(measurement: Measurement, means: Mean[], winner: Mean): string {
  const others = means.filter((mean) => mean !== winner);
  if (others.length === 0)
    return `only ${winner.allocator} has a figure for growth, so there is nothing to compare.`;
  const baseline = others.find(({ allocator }) => allocator === measurement.baseline);
  const isPeer = ({ allocator }: Mean): boolean =>
    measurement.allocators.some(({ name, kind }) => name === allocator && !OURS.includes(kind));
  const peer = isPeer(winner) ? undefined : leastBy(others.filter(isPeer), ({ seconds }) => seconds);
  const sure = others.every((other) => speedup(other.rounds, winner.rounds).low !== null);
  const level = others
    .filter((other) => other !== baseline && other !== peer && isLevel(winner, other))
    .sort((a, b) => a.seconds - b.seconds)
    .slice(0, MOST_LEVEL)
    .map(({ allocator }) => allocator);
  const failures = measurement.results.filter(({ status }) => status === 'failed').length;
  return [
    `${winner.allocator} ${sure ? 'leads' : 'may lead'} where blocks grow${level.length > 0 ? `, about level with ${level.join(' and ')}` : ''}.`,
    ...(baseline ? [`Against ${baseline.allocator}: ${against(winner, baseline)}.`] : []),
    ...(peer && peer !== baseline
      ? [`Against the best peer, ${peer.allocator}: ${against(winner, peer)}.`]
      : []),
    ...lossOf(measurement, winner.allocator),
    ...(failures > 0 ? [`${failures} of the results failed.`] : []),
  ].join(' ');
}

/** For the fastest that can be preloaded, if that is faster than the baseline. */
function deployLines({ baseline, settings }: Measurement, means: Mean[]): string[] {
  const rowOf = ({ allocator }: Mean): Allocator | undefined =>
    catalogue.find(({ name }) => name === allocator);
  const best = leastBy(
    means.filter((mean) => [rowOf(mean)].some((row) => row && isPreloadable(row))),
    ({ seconds }) => seconds,
  );
  if (!best || best.allocator === baseline) return [];
  const base =
    rowOf(best)?.takesBase && typeof settings.base === 'string'
      ? `${quoted(['--base', settings.base])} `
      : '';
  return [`heapsmith run --allocator ${best.allocator} ${base}-- ./your-program`];
}

/** The overview and its verdict; nothing for another suite, or where no block grew. */
export function overviewTables(measurement: Measurement): Table[] {
  if (measurement.suite !== 'realloc') return [];
  const means = measurement.allocators.flatMap(({ name }) => meanOf(measurement, GROUPS.growth, name) ?? []);
  const fastest = leastBy(means, ({ seconds }) => seconds);
  if (!fastest) return [];
  const lines = deployLines(measurement, means);
  const verdict = {
    title: 'Verdict',
    caption: verdictOf(measurement, means, fastest),
    head: [],
    wordColumns: [],
    rows: [],
    notes: [],
    ...(lines.length > 0 && { lines }),
  };
  return [overviewTable(measurement, means, fastest), verdict];
}
