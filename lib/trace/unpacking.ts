// Reads the pieces of a packed trace, which docs/trace-format.md describes.

import { closeSync, fstatSync, openSync, readSync, rmSync, writeFileSync } from 'node:fs';
import { setImmediate } from 'node:timers/promises';
import { brotliDecompressSync, constants, crc32 } from 'node:zlib';
import { HeapsmithError, messageOf } from '../errors.js';
import { MiB } from '../units.js';
import { runEngine } from './engine.js';
import { firstBytes, HEADER_BYTES } from './trace-head.js';

/** The note that takes the place of the records. */
export const PACKED = 0xef;
export const PIECE_HEAD_BYTES = 8;
/** As in native/trace/format/streams.hpp. */
const [STREAMS_MARK, MOST_PIECE_BYTES] = [0xe0, 2 * MiB];
/** By version. The engine refuses a later one by its number. */
const STREAMS: Partial<Record<number, number>> = { 2: 2, 3: 3 };

/** A number is the offset of a piece that is damaged. */
export type Damage = number | 'whole' | 'cut';

const streamsOf = (start: Buffer): number | undefined =>
  start[HEADER_BYTES] === PACKED ? STREAMS[start.readUInt32LE(8)] : undefined;

export const isPacked = (path: string): boolean =>
  streamsOf(firstBytes(path, HEADER_BYTES + 1)) !== undefined;

function expanded(bytes: Buffer): Buffer | undefined {
  try {
    return brotliDecompressSync(bytes, {
      chunkSize: MOST_PIECE_BYTES,
      maxOutputLength: MOST_PIECE_BYTES,
      finishFlush: constants.BROTLI_OPERATION_FLUSH,
    });
  } catch {
    return undefined;
  }
}

async function readPieces(
  file: number,
  streams: number,
  take: (piece: Buffer, stream: number) => void,
): Promise<Damage> {
  const readAt = (position: number, length: number): Buffer => {
    const buffer = Buffer.allocUnsafe(length);
    return buffer.subarray(0, readSync(file, buffer, 0, length, position));
  };
  for (let [position, count] = [HEADER_BYTES + 1, 0]; ; count++) {
    const head = readAt(position, PIECE_HEAD_BYTES);
    if (head.length < PIECE_HEAD_BYTES)
      return position === fstatSync(file).size && count % streams === 0 ? 'whole' : 'cut';
    const length = head.readUInt32LE();
    if (length > MOST_PIECE_BYTES) return position;
    const bytes = readAt(position + PIECE_HEAD_BYTES, length);
    // A piece that is cut short cannot be checked. Version 2 can use what it holds.
    if (bytes.length < length && streams > 2) return 'cut';
    const piece =
      bytes.length === length && crc32(bytes) !== head.readUInt32LE(4) ? undefined : expanded(bytes);
    if (!piece) return position;
    take(piece, count % streams);
    position += PIECE_HEAD_BYTES + length;
    await setImmediate();
  }
}

/** Writes a file that the engine reads. Requires `isPacked`. */
export async function unpack(packed: string, path: string, name: string): Promise<Damage> {
  const start = firstBytes(packed, HEADER_BYTES + 1);
  const [header, streams = 0] = [start.subarray(0, HEADER_BYTES), streamsOf(start)];
  const paths = streams === 2 ? [`${path}.records`, `${path}.codes`] : [path];
  const files: number[] = [];
  let damage: Damage;
  try {
    for (const [index, each] of [packed, ...paths].entries())
      files.push(openSync(each, index === 0 ? 'r' : 'w'));
    const [source = -1, first = -1, second = -1] = files;
    writeFileSync(first, streams === 2 ? header : Buffer.concat([header, Buffer.of(STREAMS_MARK)]));
    damage = await readPieces(source, streams, (piece, stream) => {
      if (streams > 2) writeFileSync(first, Uint32Array.of(piece.length));
      writeFileSync(streams === 2 && stream === 1 ? second : first, piece);
    });
  } catch (error) {
    throw new HeapsmithError(`cannot unpack ${name} (${messageOf(error)}); set TMPDIR to a place with room`);
  } finally {
    for (const file of files) closeSync(file);
  }
  if (streams === 2) {
    await runEngine(['join', ...paths, path], { subject: name });
    for (const each of paths) rmSync(each);
  }
  return damage;
}
