// The memory of running processes, from /proc. Any of them may end at any moment.

import { readdirSync } from 'node:fs';
import { sum } from 'simple-statistics';
import { readIfPresent } from '../files.js';
import { KiB } from '../units.js';

const PAGE_BYTES = 4 * KiB;

function threadsOf(pid: number): string[] {
  try {
    return readdirSync(`/proc/${pid}/task`);
  } catch {
    return [];
  }
}

function childrenOf(pid: number): number[] {
  return threadsOf(pid).flatMap((thread) =>
    (readIfPresent(`/proc/${pid}/task/${thread}/children`)?.match(/\d+/g) ?? []).map(Number),
  );
}

/** A process and its descendants, each before its children, less the first `generationsSkipped`. */
export function processTree(pid: number, generationsSkipped = 0): number[] {
  const descendants = childrenOf(pid).flatMap((child) => processTree(child, generationsSkipped - 1));
  return generationsSkipped > 0 ? descendants : [pid, ...descendants];
}

/** The kernel keeps a count of this, so reading it takes no lock that the process needs. */
function residentBytes(pid: number): number {
  return Number(readIfPresent(`/proc/${pid}/statm`)?.split(' ')[1] ?? 0) * PAGE_BYTES;
}

/** Its share of the anonymous pages that it maps, and all of the other pages. */
function sharesOf(pid: number): { anonymous: number; other: number } {
  const text = readIfPresent(`/proc/${pid}/smaps_rollup`) ?? '';
  const field = (name: string): number | undefined => {
    const digits = new RegExp(`^${name}: +(\\d+)`, 'm').exec(text)?.[1];
    return digits === undefined ? undefined : Number(digits) * KiB;
  };
  const anonymous = field('Pss_Anon');
  // Before Linux 5.3 there is only the share of all pages.
  if (anonymous === undefined) return { anonymous: field('Pss') ?? 0, other: 0 };
  return { anonymous, other: (field('Rss') ?? 0) - (field('Anonymous') ?? 0) };
}

/**
 * The RSS of some processes together. An anonymous page that they share after a `fork` counts once. For files and
 * shared memory it takes the process that maps the most, so that other programs with the same libraries change nothing.
 * Parents must come first: a child that ends meanwhile is then missed, and never counted twice.
 */
export function residentBytesOf(pids: readonly number[]): number {
  if (pids.length <= 1) return sum(pids.map(residentBytes));
  const shares = pids.map(sharesOf);
  return sum(shares.map(({ anonymous }) => anonymous)) + Math.max(...shares.map(({ other }) => other));
}
