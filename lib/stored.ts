// Reads the JSON that this release or an earlier one stored.

import { HeapsmithError, messageOf } from './errors.js';
import { readUserText } from './files.js';
import { MiB } from './units.js';
import type { ZodType } from './zod.js';

/** Many times the largest result that a command writes. */
const MOST_FILE_BYTES = 128 * MiB;

export type Data = Record<string, unknown> | null;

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
