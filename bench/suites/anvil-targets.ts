// Anvil's peers, and the targets that it has in more than one suite.

import { geometricMean, mean } from 'simple-statistics';
import { enter } from '../../lib/measure/entrants.js';
import { type Figures, ofThose } from '../../lib/measure/figures.js';
import type { Measurement } from '../../lib/measure/result.js';
import { type Goal, target } from '../../lib/measure/targets.js';
import { MiB } from '../../lib/units.js';

export const ANVIL = 'anvil';
const MIMALLOC_3 = 'mimalloc3';

/** The resident memory that Anvil may add to glibc's before the ratio is taken. */
const RSS_ALLOWANCE = 4 * MiB;

type Listed = Measurement['allocators'][number];

/** By its version, so that it is found under any label. */
export function isMimalloc3({ name, kind, version }: Listed): boolean {
  const stated = ['mimalloc', MIMALLOC_3].includes(name)
    ? /^(?:mimalloc )?(\d+)\.(\d+)/
    : /^mimalloc (\d+)\.(\d+)/;
  const [major = 0, minor = 0] = (stated.exec(version ?? '') ?? []).slice(1).map(Number);
  return kind !== 'huge-pages' && (major > 3 || (major === 3 && minor >= 4));
}

/** The mimalloc that the targets are against, and what they call it. */
export function mimallocOf({ allocators }: Pick<Measurement, 'allocators'>): { name: string; title: string } {
  const current = allocators.find(isMimalloc3);
  return current
    ? { name: current.name, title: 'mimalloc 3' }
    : { name: 'mimalloc', title: 'the vendored mimalloc (not 3.4)' };
}

/** For a suite with one peer beside glibc: a current mimalloc, or the stock one where that is missing. */
export function usualRival(): string {
  const [entrant] = enter([MIMALLOC_3], { allocators: [] }, undefined);
  return entrant && 'contender' in entrant ? MIMALLOC_3 : 'mimalloc';
}

/** Every allocator of others. Another build of one of ours, given by its path, is not a peer. */
export function peersOf({ allocators }: Measurement): string[] {
  return allocators
    .filter(({ kind }) => ['stock', 'current', 'huge-pages', 'lean', 'custom'].includes(kind))
    .filter(({ version }) => !/^lib(anvil|brug|customnew)/.test(version ?? ''))
    .map(({ name }) => name);
}

/** Combines the figures of those items that have one. */
export function over<Item>(
  items: readonly Item[],
  combine: (values: number[]) => number,
  figure: (item: Item) => number,
): number {
  return ofThose((...values) => combine(values), items.map(figure));
}

/** Each target of Anvil's is left out where it was not entered, whatever became of its peers. */
export function ifEntered({ allocators }: Measurement, goals: Goal[]): Goal[] {
  return allocators.some(({ name }) => name === ANVIL) ? goals : [];
}

export function timeGoals(measurement: Measurement, workloads: readonly string[]): Goal[] {
  const mimalloc = mimallocOf(measurement);
  const peers = peersOf(measurement);
  const hugePages = measurement.settings.hugePages !== false;
  return [
    target(
      `anvil: time against ${mimalloc.title}, geometric mean${hugePages ? '' : ', huge pages off'}`,
      'at most',
      hugePages ? 0.95 : 1,
      ({ time }) => over(workloads, geometricMean, (name) => time(name, ANVIL) / time(name, mimalloc.name)),
    ),
    target('anvil: time against the best peer, worst case', 'at most', 1.1, ({ time }) =>
      workloads.flatMap((name) => peers.map((peer) => time(name, ANVIL) / time(name, peer))),
    ),
  ];
}

/** `glibcIn` names the contender that runs a workload on glibc's malloc. */
export function memoryGoals(
  workloads: readonly string[],
  glibcIn: (workload: string) => string = () => 'glibc',
): Goal[] {
  const ratios = ({ memory }: Figures): number[] =>
    workloads.map((name) => memory(name, ANVIL) / (memory(name, glibcIn(name)) + RSS_ALLOWANCE));
  const title = "anvil: peak RSS against glibc's + 4 MiB";
  return [
    target(`${title}, mean`, 'at most', 1.05, (figures) => over(ratios(figures), mean, Number)),
    target(`${title}, worst case`, 'at most', 1.25, ratios),
  ];
}
