import * as z from '../zod.js';

/** Raise it when a stored profile would no longer parse, and migrate the older ones in `readReport`. */
export const PROFILE_SCHEMA = 1;

const count = z.number();
const place = { function: z.string(), location: z.string() };

/** In a sampled profile, under the names of the figures that they go with. An earlier release's has none. */
const errors = { standardErrors: z.record(z.string(), count).optional() };

const totals = z.object({
  /** Calls that gave a block, reallocations included. */
  allocations: count,
  bytesAllocated: count,
  peakBytes: count,
  /** The most that were live at once, which may be at another moment than the peak of the bytes. */
  peakBlocks: count,
  /** The number of events after which the bytes were at their peak. */
  peakEvent: count,
  frees: count,
  reallocations: count,
  bytesCopied: count,
  /** Never freed. */
  leakedBlocks: count,
  leakedBytes: count,
  /** Freed with no other allocation in between. */
  temporaryAllocations: count,
  /** Of blocks from before the trace, as in a forked child. */
  unknownFrees: count,
  accesses: count,
  events: count,
  threads: count,
});

const row = z.object({
  type: z.string(),
  ...place,
  /** Above 1024, the power of two that the sizes round up to. */
  size: count,
  by: z.enum(['malloc', 'new']),
  /** Of the type; 0 where that is not known. */
  alignment: count,
  elementSize: count,
  allocations: count,
  bytes: count,
  temporary: count,
  /** After the profile's `at` events. */
  current: count,
  currentBytes: count,
  /** Up to then. */
  peak: count,
  bytesAtPeak: count,
  /** Without what a runtime keeps, or a suppression covers. */
  leaked: count,
  leakedBytes: count,
  /** An index into the timeline, and the current and peak counts and the bytes from then on. */
  history: z.array(z.tuple([count, count, count, count])),
  ...errors,
});

const chains = z.object({
  ...place,
  chains: count,
  reallocations: count,
  longest: count,
  largestBytes: count,
  bytesCopied: count,
});

const advice = z.object({
  remedy: z.enum(['pool', 'customnew', 'brug']),
  subject: z.string(),
  /** Off the peak, or for Brug not copied. */
  savedBytes: count,
  detail: z.string(),
  ...errors,
});

const weights = z.object({
  allocations: count,
  bytes: count,
  bytesAtPeak: count,
  /** Without what a runtime keeps, or a suppression covers. */
  leakedBytes: count,
});
const weighed = weights.extend(errors);
const frames = z.array(z.object(place));

const site = z.object({
  ...place,
  /** The wrapper or the runtime's function that it calls, if any. */
  through: z.string(),
  ...weighed.shape,
  leakedBlocks: count,
  temporary: count,
  /** What its live bytes gained, if they kept rising to the end; or else 0. */
  growthBytes: count,
  /** Where much is untouched: what it had live near the highest RSS, and an estimate of the resident part. */
  resident: z.object({ bytes: count, liveBytes: count }).optional(),
  /** Its chief call path, from the site itself outwards. */
  frames,
});

const left = z.object({ blocks: count, bytes: count });
const leaks = left.extend({ runtime: left, suppressed: z.array(left.extend({ pattern: z.string() })) });

/** A trace with no clock has only the first two. */
const memoryPoint = z.object({
  event: count,
  liveBytes: count,
  seconds: count.optional(),
  mappedBytes: count.optional(),
  rssBytes: count.optional(),
});

const finding = z.object({
  cause: z.enum(['fragmentation', 'mmap', 'files', 'untouched']),
  bytes: count,
  detail: z.string(),
});

/** An earlier release's has only the first three. */
const mapping = z.object({
  frames,
  peakBytes: count,
  lastBytes: count,
  /** As a site's. */
  growthBytes: count.optional(),
  /** An estimate, near the highest RSS. */
  residentBytes: count.optional(),
});

/** Its figures are of the blocks that it made itself. */
const process = z.object({
  pid: count,
  command: z.string(),
  trace: z.string(),
  allocations: count,
  bytesAllocated: count,
  peakBytes: count,
  /** Live at its end. */
  lastBytes: count,
});

const memory = z.object({
  points: z.array(memoryPoint),
  peakRssBytes: count,
  peakMappedBytes: count,
  findings: z.array(finding),
  /** The places that called `mmap`. */
  mappings: z.array(mapping),
});

const calls = z.object({
  frames,
  threads: z.array(z.string()),
  stacks: z.array(
    z.object({
      /** An index into the sites, or -1; one into the threads; and some into the frames, innermost first. */
      site: count,
      thread: count,
      frames: z.array(count),
      /** Those of its frames that come before the site, which is then a script's function. */
      inside: count.optional(),
      ...weighed.shape,
      /** In fours, wherever they changed: a point of the memory, and the live bytes, allocations and bytes by then. */
      history: z.array(count),
    }),
  ),
});

/** A profile from the first release has none of these. */
const whereItWent = z.object({
  /** Above 0, every figure is an estimate from one sample in about this many bytes. */
  sampleBytes: count,
  /** The trace is damaged or cut short, or ran out of room. One of a killed process is incomplete, and has lost none. */
  lostEvents: z.boolean(),
  /** What kept the program's calls from the recorder, with the remedy. */
  bypass: z.string().optional(),
  leaks,
  sites: z.array(site),
  /** The functions whose callers were blamed in their place. */
  wrappers: z.array(z.string()),
  memory,
  calls,
});

export const profileSchema = z.object({
  schema: z.literal(PROFILE_SCHEMA),
  trace: z.string(),
  command: z.string(),
  complete: z.boolean(),
  warnings: z.array(z.string()),
  totals,
  /** `mostBytes` is the highest since the moment before. */
  timeline: z.array(z.object({ event: count, bytes: count, mostBytes: count, blocks: count })),
  sizes: z.array(z.object({ upTo: count, count, bytes: count, ...errors })),
  /** Of freed blocks, in events. */
  lifetimes: z.array(z.object({ upTo: count, count })),
  /** For lifetimes of 1, 2, 3 and so on. */
  shortLifetimes: z.array(count),
  at: count,
  rows: z.array(row),
  omittedRows: count,
  reallocChains: z.array(chains),
  advice: z.array(advice),
  ...whereItWent.partial().shape,
  // An earlier release's profile lacks the rest.
  /** Live after `peakEvent`. */
  blocksAtPeak: count.optional(),
  /** The trace ends where its process went on to run another program. */
  replaced: z.boolean().optional(),
  /** The trace ends where its program installed a seccomp filter. */
  filtered: z.boolean().optional(),
  /** The trace ends where its process went on to a program that left no trace. */
  unrecorded: z.boolean().optional(),
  /** Those beside it, of what its process went on to start; and the one of them that allocated most. */
  otherTraces: z
    .object({ count, largest: z.object({ trace: z.string(), command: z.string(), bytesAllocated: count }) })
    .optional(),
  /** It is the sum of these, and its threads in `calls` are they. */
  processes: z.array(process).optional(),
  /** Its stacks have the functions of scripts. */
  hasScripts: z.boolean().optional(),
  /** The start of the run, which a bounded trace has dropped. */
  droppedSeconds: count.optional(),
  /** The trace is a snapshot of a heap with `liveBytes`, of which some are older than the sampling. */
  snapshot: z.object({ liveBytes: count, olderBytes: count }).optional(),
  /** Every pattern that was given, whether or not it matched. */
  suppressions: z.array(z.string()).optional(),
  /** Of the whole program's four weights, `leakedBlocks` and `blocksAtPeak`. */
  standardErrors: errors.standardErrors,
});

export type Profile = z.infer<typeof profileSchema>;
export type ProfileRow = z.infer<typeof row>;
export type Advice = z.infer<typeof advice>;
export type WholeProfile = Profile & z.infer<typeof whereItWent>;
export type Weights = z.infer<typeof weights>;
export type Weighed = z.infer<typeof weighed>;
export type Site = z.infer<typeof site>;
export type Leaks = z.infer<typeof leaks>;
export type MemoryPoint = z.infer<typeof memoryPoint>;
export type Finding = z.infer<typeof finding>;
export type Mapping = z.infer<typeof mapping>;
export type Process = z.infer<typeof process>;
export type Calls = z.infer<typeof calls>;
