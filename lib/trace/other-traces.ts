// The traces of the processes that a trace's own went on to start. Behind a launcher, the work is in one of them.

import { statSync } from 'node:fs';
import { formatCount, formatSize, KiB } from '../units.js';
import { askForProfile } from './engine.js';
import type { Profile, WholeProfile } from './profile-result.js';
import { grouped } from './sites.js';
import { commandOf, withSource } from './source.js';
import { headOf, type TraceHead } from './trace-head.js';
import { headIn, namesAfter } from './trace-names.js';
import { isPacked } from './unpacking.js';

type Others = NonNullable<Profile['otherTraces']>;

/** A build leaves thousands of traces, so only this many of the longest are read. */
const MOST_READ = 16;
/** A trace is only a launcher's if another allocated this many times as much, and more than a small tool's start does. */
const [LAUNCHER_FACTOR, LEAST_WORK_BYTES] = [4, 128 * KiB];
const MOST_COMMAND = 60;

/** The name that the recording was given, if `file` is that of a later process. */
export function firstNameOf(file: string, { process }: Pick<TraceHead, 'process'>): string {
  return file.replace(new RegExp(`\\.${process}(\\.\\d+)?$`), '');
}

export function tracesStartedBy(file: string): string[] {
  const own = file !== '-' && statSync(file).isFile() ? headOf(file) : undefined;
  if (!own) return [];
  const first = firstNameOf(file, own);
  const names = namesAfter(first);
  const others = names.flatMap((name, index) => {
    const head = name === file ? undefined : headIn(own.recording, name);
    const beforeExec = head?.process === own.process && index < names.indexOf(file);
    return head && !beforeExec ? { name, ...head } : [];
  });
  // Without `record` there is no number, and only descent tells this run's traces from an earlier one's.
  if (first === file && own.recording !== 0n) return others.map(({ name }) => name);
  const children = grouped(others, ({ parent }) => parent);
  const family = new Set([own.process]);
  for (const member of family) for (const { process } of children.get(member) ?? []) family.add(process);
  return others.filter(({ process }) => family.has(process)).map(({ name }) => name);
}

/** Only long traces are packed, and they may then be smaller than any other. */
function longestOf(files: readonly string[]): string[] {
  return files
    .map((file) => ({
      file,
      packed: Number(isPacked(file)),
      bytes: statSync(file).size,
    }))
    .sort((a, b) => b.packed - a.packed || b.bytes - a.bytes)
    .slice(0, MOST_READ)
    .map(({ file }) => file);
}

/** It needs no symbols, and groups nothing. */
function weigh(trace: string): Promise<Others['largest']> {
  return withSource(trace, 'trace', async (source) => {
    const { survey } = source;
    // Only the second table has an entry: the one path that every stack then has.
    const tables = [[], [0], [], [], [], []];
    const { total } = await askForProfile(source, { tables, moments: [], marks: [], everyStack: false });
    return { trace, command: commandOf(survey), bytesAllocated: total[1] };
  });
}

async function otherTracesOf(file: string): Promise<Others | undefined> {
  const files = tracesStartedBy(file);
  let largest: Others['largest'] | undefined;
  for (const trace of longestOf(files)) {
    // One that cannot be read must not cost the user this one's profile.
    const weighed = await weigh(trace).catch(() => undefined);
    if (weighed && weighed.bytesAllocated > (largest?.bytesAllocated ?? -1)) largest = weighed;
  }
  return largest && { count: files.length, largest };
}

export function isOfLauncher({ otherTraces, totals }: Profile): boolean {
  const most = otherTraces?.largest.bytesAllocated ?? 0;
  return most >= Math.max(LAUNCHER_FACTOR * totals.bytesAllocated, LEAST_WORK_BYTES);
}

export function describeLargest({ largest }: Others, { totals }: Profile): string {
  const command = largest.command && ` (${largest.command.slice(0, MOST_COMMAND)})`;
  return `${largest.trace}${command} allocated ${formatSize(largest.bytesAllocated)}, against this one's ${formatSize(totals.bytesAllocated)}`;
}

/** Notes them in the profile of one process, with a warning. */
export async function withOtherTraces(profile: WholeProfile): Promise<WholeProfile> {
  const { trace: file, processes } = profile;
  if (processes) return profile;
  // The folder may not be readable, or may change meanwhile.
  const otherTraces = await otherTracesOf(file).catch(() => undefined);
  if (!otherTraces) return profile;
  const noted = { ...profile, otherTraces };
  const { count } = otherTraces;
  const warning = [
    `${file} is of one process, and its recording has ${formatCount(count, 'more trace')} beside it, which these figures leave out`,
    `${count === 1 ? '' : 'The largest, '}${describeLargest(otherTraces, profile)}`,
    ...(isOfLauncher(noted) ? ['For that work, give that trace, or record its program directly'] : []),
    'Add --tree to sum them all',
  ].join('. ');
  return { ...noted, warnings: [warning, ...profile.warnings] };
}
