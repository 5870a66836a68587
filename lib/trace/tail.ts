// The hidden file that holds a trace's newest records, as in native/trace/format/tail.hpp.

import { constants, realpathSync, statSync } from 'node:fs';
import { chmod, copyFile, open } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { KiB } from '../units.js';
import { FATE_OFFSET, firstBytes, HEADER_BYTES } from './trace-head.js';

const TAIL_BYTES = 64 * KiB;
const RECORDS_OFFSET = HEADER_BYTES + 8;
/** In the offset, while the records are some that the trace has too. */
const CLEARING = 1n << 63n;
/** The process and the recording, which follow the fate in a header. */
const IDENTITY_OFFSET = FATE_OFFSET + 4;

export const tailOf = (trace: string): string => join(dirname(trace), `.${basename(trace)}.tail`);

export interface Tail {
  file: string;
  header: Buffer;
  /** Where the records go in the trace. */
  offset: number;
  /** Zeroes follow them. */
  records: Buffer;
}

/** The tail of the trace at `path`, if it has one that fits it. Its process may be writing both. */
export function readTail(path: string): Tail | undefined {
  try {
    const file = tailOf(realpathSync(path));
    if (!statSync(file).isFile()) return undefined;
    const sizeBefore = statSync(path).size;
    const stampOf = (): bigint => firstBytes(file, 8, HEADER_BYTES).readBigUInt64LE();
    const [stamp, bytes, later] = [stampOf(), firstBytes(file, TAIL_BYTES), stampOf()];
    const [header, records] = [bytes.subarray(0, HEADER_BYTES), bytes.subarray(RECORDS_OFFSET)];
    // If the recorder has appended these records meanwhile, the trace has them up to the later offset.
    const offset = Number(later & ~CLEARING);
    if (later !== stamp || later >= CLEARING) records.fill(0);
    const fits =
      bytes.length === TAIL_BYTES &&
      header.subarray(IDENTITY_OFFSET).equals(firstBytes(path, HEADER_BYTES).subarray(IDENTITY_OFFSET)) &&
      offset >= Math.max(HEADER_BYTES, sizeBefore - records.length) &&
      offset <= statSync(path).size;
    return fits ? { file, header, offset, records } : undefined;
  } catch {
    return undefined;
  }
}

/** Writes the whole trace as it was when its tail was read. */
export async function copyWithTail(path: string, tail: Tail, copy: string): Promise<void> {
  await copyFile(path, copy, constants.COPYFILE_FICLONE);
  await chmod(copy, 0o600);
  const file = await open(copy, 'r+');
  try {
    await file.truncate(tail.offset);
    await file.write(tail.records, 0, tail.records.length, tail.offset);
    if (tail.header[FATE_OFFSET]) await file.write(tail.header, FATE_OFFSET, 1, FATE_OFFSET);
  } finally {
    await file.close();
  }
}
