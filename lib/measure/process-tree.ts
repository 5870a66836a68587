// What a server's processes are doing, from /proc. Any of them may end at any moment.

import { readdirSync, readlinkSync } from 'node:fs';
import { sum } from 'simple-statistics';
import { readIfPresent } from '../files.js';

function orNothing(read: () => string[]): string[] {
  try {
    return read();
  } catch {
    return [];
  }
}

export function descendantsOf(pid: number): number[] {
  return orNothing(() => readdirSync(`/proc/${pid}/task`))
    .flatMap((thread) => readIfPresent(`/proc/${pid}/task/${thread}/children`)?.match(/\d+/g) ?? [])
    .flatMap((child) => [Number(child), ...descendantsOf(Number(child))]);
}

/** Their processor time, in the kernel's ticks. */
export function ticksOf(pids: readonly number[]): number {
  return sum(
    pids.flatMap(
      (pid) =>
        readIfPresent(`/proc/${pid}/stat`)?.split(') ').at(-1)?.split(' ').slice(11, 13).map(Number) ?? [],
    ),
  );
}

/** For each table of sockets: the inode in the row of one that waits for clients. */
const LISTENING = {
  tcp: /^ *\S+ \S+ \S+ 0A(?: +\S+){5} +(\d+)/gm,
  udp: /^ *\S+ \S+ \S+ 07(?: +\S+){5} +(\d+)/gm,
  unix: /^\S+ \S+ \S+ 00010000 \S+ \S+ +(\d+)/gm,
};

export function listens(pid: number): boolean {
  const open = new Set(
    orNothing(() => readdirSync(`/proc/${pid}/fd`))
      .flatMap((descriptor) => orNothing(() => [readlinkSync(`/proc/${pid}/fd/${descriptor}`)]))
      .filter((target) => target.startsWith('socket:')),
  );
  const listed = (table: string, pattern: RegExp): boolean =>
    [...(readIfPresent(`/proc/${pid}/net/${table}`) ?? '').matchAll(pattern)].some(([, inode]) =>
      open.has(`socket:[${inode}]`),
    );
  return (
    open.size > 0 &&
    Object.entries(LISTENING).some(
      ([table, pattern]) => listed(table, pattern) || listed(`${table}6`, pattern),
    )
  );
}
