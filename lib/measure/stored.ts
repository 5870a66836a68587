import { parseStored, readJson } from '../stored.js';
import { type Measurement, measurementSchema, SCHEMA } from './result.js';

/** Reads a measurement that `--json` wrote, with this release or an earlier one. */
export function readMeasurement(path: string): Measurement {
  return parseStored(path, readJson(path), measurementSchema, SCHEMA);
}
