import { existsSync, statSync } from 'node:fs';
import { catalogue, isPreloadable } from '../allocators/catalogue.js';
import { type Environment, environmentOf } from '../allocators/environment.js';
import { findAllocator } from '../allocators/locate.js';
import { HeapsmithError, UsageError } from '../errors.js';
import { checkWritable } from '../files.js';
import { saveFile } from '../save-file.js';
import { parseStored, readJson } from '../stored.js';
import * as z from '../zod.js';
import { isOurs, suitsProfile } from './settings.js';

/** Raise it when an older release would refuse a new profile, and see `leastSchema`. */
export const TUNING_SCHEMA = 4;
export const TUNING_FORMAT = 'heapsmith-tuning';

const allocatorName = z
  .string()
  .trim()
  .toLowerCase()
  .pipe(z.enum(catalogue.filter(isPreloadable).map(({ name }) => name)));

const tuningSchema = z.object({
  format: z.literal(TUNING_FORMAT),
  schema: z.literal([1, 2, 3, TUNING_SCHEMA]),
  allocator: allocatorName,
  base: allocatorName.optional(),
  variables: z
    .record(z.string(), z.string())
    .refine((all) => Object.entries(all).every(([variable, value]) => suitsProfile(variable, value)), {
      error: "expected only the settings of Heapsmith's allocators, and those that tune tries",
    }),
  /** For the reader alone, so a fault in it is no reason to refuse the rest. */
  tunedFor: z
    .object({ command: z.array(z.string()), goal: z.string(), date: z.string(), verdict: z.string() })
    .optional()
    .catch(undefined),
});

/** An allocator and its settings, as `tune` saves them. It holds no path, so it works wherever Heapsmith is installed. */
export type Tuning = z.infer<typeof tuningSchema>;

type Choice = Pick<Tuning, 'allocator' | 'base' | 'variables'>;

/** The first version that can hold a choice, so that as many releases as possible open it. */
export function leastSchema({ allocator, base, variables }: Choice): Tuning['schema'] {
  const names = Object.keys(variables);
  if ([allocator, base].includes('mimalloc3')) return 4;
  if (findAllocator(allocator).kind === 'lean' || !names.every(isOurs)) return 3;
  const isNew = [allocator, base].some((name) => name === 'anvil' || name === 'mimalloc-thp');
  return isNew || names.some((name) => name.startsWith('ANVIL_')) ? 2 : 1;
}

function refuse(path: string, why: string): HeapsmithError {
  return new HeapsmithError(
    `${path} is not a tuning profile (${why}). Use a file that \`heapsmith tune\` saved`,
  );
}

export function readTuning(path: string): Tuning {
  const tuning = parseStored(path, readJson(path, refuse), tuningSchema, TUNING_SCHEMA, refuse);
  if (tuning.schema < 3 && !Object.keys(tuning.variables).every(isOurs))
    throw refuse(path, "variables: a stock allocator's settings need schema 3");
  return tuning;
}

/** The variables that make a program use a profile. Lists keep the entries that `inherited` has. */
export function tuningEnvironment(
  { allocator, base, variables }: Choice,
  inherited: Environment = process.env,
): Record<string, string> {
  return environmentOf({ ...findAllocator(allocator), variables }, { base, inherited });
}

/** A profile replaces only an earlier one. */
export function checkTuningOutput(path: string): void {
  checkWritable('output', path);
  if (!existsSync(path) || (statSync(path).isFile() && statSync(path).size === 0)) return;
  try {
    readTuning(path);
  } catch {
    throw new UsageError(
      `${path} exists and is not a tuning profile of this release; choose another name, or remove it`,
    );
  }
}

export function saveTuning(path: string, tuning: Tuning): void {
  saveFile(path, `${JSON.stringify(tuning, null, 2)}\n`);
}
