// Reads a stored profile or diff, or a measurement that was given in its place.

import { type Measurement, measurementSchema, SCHEMA } from '../measure/result.js';
import { type Data, parseStored, readJson } from '../stored.js';
import { DIFF_FORMAT, DIFF_SCHEMA, type Diff, diffSchema } from './diff-result.js';
import { PROFILE_SCHEMA, type Profile, profileSchema } from './profile-result.js';

function parseReport(path: string, data: Data): Measurement | Profile {
  return data?.totals
    ? parseStored(path, data, profileSchema, PROFILE_SCHEMA)
    : parseStored(path, data, measurementSchema, SCHEMA);
}

/** Reads a measurement or a profile that `--json` wrote, with this release or an earlier one. */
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
