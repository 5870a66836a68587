import { existsSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { z } from 'zod';
import { catalogue, isPreloadable } from '../allocators/catalogue.js';
import { type Environment, environmentOf } from '../allocators/environment.js';
import { findAllocator } from '../allocators/locate.js';
import { HeapsmithError, messageOf, UsageError } from '../errors.js';
import { checkWritable } from '../files.js';
import { parseStored, readJson } from '../report/stored.js';

/** Raise it when an older release would refuse a new profile. Version 2 is version 1 with Anvil and its settings. */
export const TUNING_SCHEMA = 2;
export const TUNING_FORMAT = 'heapsmith-tuning';

const allocatorName = z
  .string()
  .trim()
  .toLowerCase()
  .pipe(z.enum(catalogue.filter(isPreloadable).map(({ name }) => name)));

const tuningSchema = z.object({
  format: z.literal(TUNING_FORMAT),
  schema: z.literal([1, TUNING_SCHEMA]),
  allocator: allocatorName,
  base: allocatorName.optional(),
  /** A profile may have come from anywhere, so it sets nothing but Heapsmith's own tuning variables. */
  variables: z.record(
    z.string().regex(/^(ANVIL_|BRUG_(?!PROFILE$)|CUSTOMNEW_)[A-Z_]+$/),
    z.string().regex(/^[\w:,.-]*$/),
  ),
  /** For the reader alone, so a fault in it is no reason to refuse the rest. */
  tunedFor: z
    .object({ command: z.array(z.string()), goal: z.string(), date: z.string(), verdict: z.string() })
    .optional()
    .catch(undefined),
});

/** An allocator and its settings, as `tune` saves them. It holds no path, so it works wherever Heapsmith is installed. */
export type Tuning = z.infer<typeof tuningSchema>;

function refuse(path: string, why: string): HeapsmithError {
  return new HeapsmithError(
    `${path} is not a tuning profile (${why}). Use a file that \`heapsmith tune\` saved`,
  );
}

export function readTuning(path: string): Tuning {
  return parseStored(path, readJson(path, refuse), tuningSchema, TUNING_SCHEMA, refuse);
}

/** The variables that make a program use a profile. Lists keep the entries that `inherited` has. */
export function tuningEnvironment(
  { allocator, base, variables }: Pick<Tuning, 'allocator' | 'base' | 'variables'>,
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
  const partial = `${path}.${process.pid}.partial`;
  try {
    writeFileSync(partial, `${JSON.stringify(tuning, null, 2)}\n`);
    renameSync(partial, path);
  } catch (error) {
    rmSync(partial, { force: true });
    throw new HeapsmithError(`cannot write ${path}: ${messageOf(error)}`);
  }
}
