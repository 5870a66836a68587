import { HeapsmithError, messageOf } from '../errors.js';
import { readUserText } from '../files.js';
import { type Measurement, measurementSchema, SCHEMA } from '../measure/result.js';
import { DIFF_FORMAT, DIFF_SCHEMA, type Diff, diffSchema } from '../trace/diff-result.js';
import { PROFILE_SCHEMA, type Profile, profileSchema } from '../trace/profile-result.js';
import { MiB } from '../units.js';
import type { ZodType } from '../zod.js';

/** Many times the largest result that a command writes. */
const MOST_FILE_BYTES = 128 * MiB;

type Data = Record<string, unknown> | null;

function refuse(path: string, why: string): HeapsmithError {
  return new HeapsmithError(`${path} is not a Heapsmith result (${why}). Use a file that --json wrote`);
}

export function readJson(path: string, refusal = refuse): Data {
  const text = readUserText(path, MOST_FILE_BYTES);
  try {
    return JSON.parse(text);
  } catch (error) {
    throw refusal(path, messageOf(error).replace(/\s+/g, ' '));
  }
}

/** Checks stored data, which may be of a later release, against the newest `schema` that this one knows. */
export function parseStored<Value>(
  path: string,
  data: Data,
  shape: ZodType<Value>,
  schema: number,
  refusal = refuse,
): Value {
  if (typeof data?.schema === 'number' && data.schema > schema)
    throw new HeapsmithError(
      `${path} has schema ${data.schema}, and this release reads up to ${schema}. Upgrade Heapsmith`,
    );
  const parsed = shape.safeParse(data);
  if (parsed.success) return parsed.data;
  const [issue] = parsed.error.issues;
  throw refusal(path, `${issue?.path.join('.') || 'top level'}: ${issue?.message}`);
}

/** Reads a measurement that `--json` wrote, with this release or an earlier one. */
export function readMeasurement(path: string): Measurement {
  return parseStored(path, readJson(path), measurementSchema, SCHEMA);
}

function parseReport(path: string, data: Data): Measurement | Profile {
  return data?.totals
    ? parseStored(path, data, profileSchema, PROFILE_SCHEMA)
    : parseStored(path, data, measurementSchema, SCHEMA);
}

/** The same for a measurement or a profile. */
export function readReport(path: string): Measurement | Profile {
  return parseReport(path, readJson(path));
}

export function readDiff(path: string): Diff {
  return parseStored(path, readJson(path), diffSchema, DIFF_SCHEMA);
}

/** Whatever `--json` wrote. */
export function readStored(path: string): Measurement | Profile | Diff {
  const data = readJson(path);
  return data?.format === DIFF_FORMAT
    ? parseStored(path, data, diffSchema, DIFF_SCHEMA)
    : parseReport(path, data);
}
