import { HeapsmithError } from '../errors.js';
import { parseStored, readJson } from '../stored.js';
import * as z from '../zod.js';

export const STATS_FORMAT = 'anvil-stats';
/** native/include/heapsmith/inspect/stats_json.hpp writes it. */
export const STATS_SCHEMA = 1;

const count = z.number().min(0);

const HELPER_STATES = [
  'running',
  'unneeded',
  'unavailable',
  'turned-off',
  'own-filter',
  'inherited-filter',
  'scheduling',
  'task-limit',
  'forked',
  'changed',
  'failed',
] as const;

const sizeClass = z.object({
  size: count,
  /** Its blocks are of no class: they are up to that size, and above half of it. */
  span: z.boolean(),
  liveBlocks: count,
  liveBytes: count,
  residentBytes: count,
  gapBytes: count,
  cacheBytes: count,
});

/** The parts of RSS. The last three are not the heap's. */
const resident = z.object({
  liveBytes: count,
  gapBytes: count,
  cacheBytes: count,
  warmBytes: count,
  recordBytes: count,
  fileBytes: count,
  sharedBytes: count,
  otherBytes: count,
});

const process = z.object({
  pid: count,
  /** In seconds since 1970. */
  time: count.max(8e12),
  name: z.string(),
  command: z.string(),
  rssBytes: count,
  /** In blocks, resident or not. */
  liveBytes: count,
  /** Free and resident: the gaps, the caches and the warm memory. */
  keptBytes: count,
  returnedBytes: count,
  peakBytes: count,
  swapBytes: count,
  hugePageBytes: count,
  threads: count,
  threadCaches: count,
  resident,
  /** The kernel would not say which pages are resident. */
  estimated: z.boolean(),
  /** With `ANVIL_CHECK`, whose blocks count as not the heap's. */
  checking: z.boolean(),
  /** `running`, or why it is not. */
  helper: z.enum(HELPER_STATES),
  /** At Anvil's last reading; 0 for none. */
  cgroupLimitBytes: count,
  cgroupRoomBytes: count,
  waitingRequests: count,
  samples: count,
  samplerBytes: count,
  dumps: count,
  /** Whether `ANVIL_DUMP_DIR` is set, and whether the last use of it has failed. */
  dumping: z.enum(['off', 'armed', 'failed']),
  /** The sizes are 0 for none. */
  settings: z.object({ warmMs: count, softLimit: count, sample: count, hugePages: z.boolean() }),
  sizeClasses: z.array(sizeClass),
});

export const statsSchema = z.object({
  format: z.literal(STATS_FORMAT),
  schema: z.literal(STATS_SCHEMA),
  processes: z.array(process),
  /** Those that could not be read. */
  unread: z.array(z.object({ pid: count, reason: z.string() })).default([]),
});

export type AnvilStats = z.infer<typeof statsSchema>;
export type ProcessStats = z.infer<typeof process>;
export type SizeClass = z.infer<typeof sizeClass>;

/** Reads what `stats --json` or Anvil itself wrote, with this release or an earlier one. */
export function readAnvilStats(path: string): AnvilStats {
  const refuse = (file: string, why: string): HeapsmithError =>
    new HeapsmithError(
      `${file} has no statistics of Anvil's (${why}). Use a file of \`stats --json\`, or a .json in ANVIL_DUMP_DIR`,
    );
  return parseStored(path, readJson(path, refuse), statsSchema, STATS_SCHEMA, refuse);
}
