import * as z from '../zod.js';

export const DIFF_FORMAT = 'heapsmith-diff';
/** Raise it when a stored diff would no longer parse, and migrate the older ones in `readDiff`. */
export const DIFF_SCHEMA = 1;

const count = z.number();
const change = z.object({
  old: count,
  new: count,
  change: count,
  /** Where either side is sampled. */
  standardErrors: z.object({ old: count, new: count }).optional(),
});
const changes = z.object({ leakedBytes: change, bytesAtPeak: change, allocations: change, bytes: change });
const weight = changes.keyof();
const side = z.object({
  file: z.string(),
  command: z.string(),
  sampleBytes: count,
  /** Of a sampled side: the moments that could have been taken for its peak. */
  peakTries: count.optional(),
  /** It has only what was live at one time, which counts as leaked. */
  isSnapshot: z.boolean().optional(),
});

const site = z.object({
  function: z.string(),
  /** In the new profile, if it is there. */
  location: z.string(),
  /** By which it is ranked: the larger of those of the chosen measures. */
  change: count,
  /** Sampling alone could have made that change, given how many sites there are. */
  withinNoise: z.boolean().optional(),
  ...changes.shape,
  frames: z.array(z.object({ function: z.string(), location: z.string() })),
});

const check = z.object({
  limit: z.string(),
  /** No measure is surely above the limit. */
  passed: z.boolean(),
  exceeded: z.array(weight),
  /** Those that the samples put neither above the limit nor within it, and the flag of `record` that would tell. */
  unclear: z.object({ measures: z.array(weight), recordWith: z.string() }).optional(),
});

export const diffSchema = z.object({
  format: z.literal(DIFF_FORMAT),
  schema: z.literal(DIFF_SCHEMA),
  old: side,
  new: side,
  warnings: z.array(z.string()),
  measures: z.array(weight).min(1),
  total: changes,
  /** Every function that changed in any measure, from the one that grew most to the one that shrank most. */
  sites: z.array(site),
  /** Call paths by their functions, innermost first. */
  stacks: z.array(z.object({ functions: z.array(z.string()), ...changes.shape })),
  check: check.optional(),
});

export type Diff = z.infer<typeof diffSchema>;
export type Changes = z.infer<typeof changes>;
