import { availableParallelism } from 'node:os';
import { checkOptions, flag } from '../options.js';
import { readFrom } from './inspector.js';
import { forEachTarget, requireAny, type Target, targetsOf, withDescendants } from './processes.js';
import { refused } from './refusals.js';
import {
  type AnvilStats,
  type ProcessStats,
  STATS_FORMAT,
  STATS_SCHEMA,
  statsSchema,
} from './stats-result.js';

export interface TreeOptions {
  /** All of their descendants too. */
  tree?: boolean | undefined;
}

/** A service that is in trouble must keep most of its processors. */
const MOST_AT_ONCE = 4;

async function statsOf(target: Target): Promise<ProcessStats> {
  const text = (await readFrom(target, 'stats')).toString();
  const stats = statsSchema.safeParse(JSON.parse(text)).data?.processes[0];
  if (!stats) throw refused(target.pid, 'damaged');
  return stats;
}

/** Perhaps none of them could be read. */
export async function gatherStats(roots: readonly Target[], tree = false): Promise<AnvilStats> {
  const targets = tree ? withDescendants(roots) : roots;
  const atOnce = Math.min(availableParallelism(), MOST_AT_ONCE);
  const { values, failures } = await forEachTarget(targets, atOnce, statsOf);
  return { format: STATS_FORMAT, schema: STATS_SCHEMA, processes: values, unread: failures };
}

export function requireRead(stats: AnvilStats): AnvilStats {
  requireAny({ values: stats.processes, failures: stats.unread });
  return stats;
}

/** Where the memory of running processes is; by default of this one. It rejects if none can be read. */
export async function anvilStats(
  pids: number | readonly number[] = process.pid,
  options: TreeOptions = {},
): Promise<AnvilStats> {
  checkOptions(options, { tree: flag });
  return requireRead(await gatherStats(targetsOf(pids), options.tree));
}
