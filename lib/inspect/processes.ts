// The processes that a user names, as /proc shows them. Any may end at any moment.

import { readdirSync } from 'node:fs';
import { HeapsmithError, invalid } from '../errors.js';
import { readIfPresent } from '../files.js';
import { wholeNumber } from '../options.js';
import { gone } from './refusals.js';

/** The kernel's own limit. */
const MOST_PID = 2 ** 22;

export interface Target {
  pid: number;
  /** Tells it from a later process of the same number; undefined if there is none now. */
  started: string | undefined;
  /** The user gave its number, and not just its ancestor's. */
  named: boolean;
}

export interface Failure {
  pid: number;
  reason: string;
}

/** From the state on. */
const statOf = (folder: string): string[] =>
  readIfPresent(`${folder}/stat`)?.split(') ').at(-1)?.split(' ') ?? [];

const startOf = (pid: number): string | undefined => statOf(`/proc/${pid}`)[19];

export function statusOf(folder: string, name: string): string | undefined {
  return new RegExp(`^${name}:\\s*(\\S+)`, 'm').exec(readIfPresent(`${folder}/status`) ?? '')?.[1];
}

function numbersIn(folder: string): number[] {
  try {
    return readdirSync(folder).map(Number).filter(Number.isInteger);
  } catch {
    return [];
  }
}

/** A thread's number stands for its process. */
export function targetOf(pid: number): Target {
  const own = Number(statusOf(`/proc/${wholeNumber('pid', pid, 1, MOST_PID)}`, 'Tgid') ?? pid);
  return { pid: own, started: startOf(own), named: true };
}

export function targetsOf(pids: number | readonly number[]): Target[] {
  const all = [pids].flat().map(targetOf);
  if (all.length === 0) throw invalid('pids', 'one or more', pids);
  return [...new Map(all.map((target) => [target.pid, target])).values()];
}

/** Not every kernel lists a process's children, so this goes by the parents. */
export function withDescendants(roots: readonly Target[]): Target[] {
  const all = numbersIn('/proc').map((pid) => ({ pid, stat: statOf(`/proc/${pid}`) }));
  const family = new Map(roots.map((root) => [root.pid, root]));
  for (const { pid: parent, started } of family.values())
    for (const { pid, stat } of started === startOf(parent) ? all : [])
      if (Number(stat[1]) === parent && !family.has(pid))
        family.set(pid, { pid, started: stat[19], named: false });
  return [...family.values()];
}

/** That of a thread which is still there, since the first may have ended. Undefined once the process has. */
export function folderOf({ pid, started }: Target): string | undefined {
  if (started === undefined || startOf(pid) !== started) return undefined;
  const isAlive = (folder: string): boolean => /^[^ZX]/.test(statOf(folder)[0] ?? '');
  if (isAlive(`/proc/${pid}`)) return `/proc/${pid}`;
  return numbersIn(`/proc/${pid}/task`)
    .map((thread) => `/proc/${pid}/task/${thread}`)
    .find(isAlive);
}

export function liveFolderOf(target: Target): string {
  const folder = folderOf(target);
  if (!folder) throw gone(target.pid);
  return folder;
}

/** Does `work` for `atOnce` at a time. A descendant that has ended meanwhile is no failure. */
export async function forEachTarget<Value>(
  targets: readonly Target[],
  atOnce: number,
  work: (target: Target) => Promise<Value>,
): Promise<{ values: Value[]; failures: Failure[] }> {
  const [values, failures]: [Value[], Failure[]] = [[], []];
  const waiting = targets.entries();
  const worker = async (): Promise<void> => {
    for (const [index, target] of waiting) {
      try {
        values[index] = await work(target);
      } catch (error) {
        if (!(error instanceof HeapsmithError)) throw error;
        if (target.named || folderOf(target)) failures[index] = { pid: target.pid, reason: error.message };
      }
    }
  };
  await Promise.all(Array.from({ length: atOnce }, worker));
  return { values: Object.values(values), failures: Object.values(failures) };
}

/** Throws if no process gave a value. */
export function requireAny({ values, failures }: { values: unknown[]; failures: Failure[] }): void {
  if (values.length === 0)
    throw new HeapsmithError(
      failures
        .slice(0, 3)
        .map(({ reason }) => reason)
        .join('\n'),
    );
}
