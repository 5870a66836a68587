import { availableParallelism, cpus, release, totalmem } from 'node:os';
import { join } from 'node:path';
import { addon } from '../addon.js';
import { readIfPresent } from '../files.js';
import { glibcVersion } from '../platform.js';
import { KiB } from '../units.js';
import type { Machine } from './result.js';

/** `always`, `madvise` or `never`; `unavailable` where the kernel does not say. */
export function hugePageMode(): string {
  return (
    /\[(\w+)\]/.exec(readIfPresent('/sys/kernel/mm/transparent_hugepage/enabled') ?? '')?.[1] ?? 'unavailable'
  );
}

export async function describeMachine(): Promise<Machine> {
  return {
    cpu: cpus()[0]?.model.trim() ?? 'unknown',
    cores: availableParallelism(),
    memoryBytes: totalmem(),
    system: /^PRETTY_NAME="?([^"\n]*)/m.exec(readIfPresent('/etc/os-release') ?? '')?.[1] ?? 'Linux',
    kernel: release(),
    glibc: glibcVersion(),
    node: process.versions.node,
    hugePages: hugePageMode(),
    pageFaultSeconds: await addon().pageFaultSeconds(),
  };
}

export interface MemoryRoom {
  bytes: number;
  limitedBy: 'this machine' | 'its cgroup';
}

function numberIn(path: string, pattern: RegExp): number | undefined {
  const digits = pattern.exec(readIfPresent(path) ?? '')?.[1];
  return digits === undefined ? undefined : Number(digits);
}

/** A limit binds from any ancestor. Page cache gives way, so only anonymous memory counts as used. */
function cgroupRooms(root: string): number[] {
  const memberships = readIfPresent(join(root, 'proc/self/cgroup'))?.split('\n') ?? [];
  return memberships.flatMap((line) => {
    const [, controllers, path = ''] = /^\d+:([^:]*):(.*)$/.exec(line) ?? [];
    const unified = controllers === '';
    if (!unified && !controllers?.split(',').includes('memory')) return [];
    const names = path.split('/');
    return names.map((_, depth) => {
      const directory = join(root, 'sys/fs/cgroup', unified ? '' : 'memory', ...names.slice(0, depth + 1));
      const limit = numberIn(join(directory, unified ? 'memory.max' : 'memory.limit_in_bytes'), /^(\d+)/);
      const used = numberIn(join(directory, 'memory.stat'), /^(?:anon|total_rss) (\d+)/m);
      return Math.max((limit ?? Infinity) - (used ?? 0), 0);
    });
  });
}

/** How much more memory a process started now could hold. `root` is where /proc and /sys are. */
export function memoryRoom(root = '/'): MemoryRoom {
  const available = numberIn(join(root, 'proc/meminfo'), /^MemAvailable:\s*(\d+)/m);
  const machine = available === undefined ? totalmem() : available * KiB;
  const cgroup = Math.min(...cgroupRooms(root));
  return cgroup < machine
    ? { bytes: cgroup, limitedBy: 'its cgroup' }
    : { bytes: machine, limitedBy: 'this machine' };
}
