// Where two outputs of a user's command differ. Each may be a gigabyte, on one line, in any encoding.

import { isUtf8 } from 'node:buffer';
import { type FileHandle, open } from 'node:fs/promises';
import { KiB } from '../units.js';
import type { DifferingLine } from './result.js';

/** What is read at once; and how far past the first difference it looks for more. */
const CHUNK_BYTES = 64 * KiB;
const MOST_LINES = 3;
/** Of a long line: the bytes that are shown, and those of them before its first difference. */
const [SHOWN_BYTES, LEADING_BYTES] = [60, 24];

/** One character for each byte. */
async function chunkAt(file: FileHandle, position: number): Promise<string> {
  const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(CHUNK_BYTES), 0, CHUNK_BYTES, position);
  return buffer.toString('latin1', 0, bytesRead);
}

function sharedLength(one: string, other: string): number {
  let length = 0;
  while (length < one.length && one[length] === other[length]) length++;
  return length;
}

/** In quotes, with an escape for whatever cannot be seen or could steer a terminal. */
function visible(bytes: string): string {
  const buffer = Buffer.from(bytes, 'latin1');
  const hex = (letter: string): string => (letter.codePointAt(0) ?? 0).toString(16);
  return isUtf8(buffer)
    ? JSON.stringify(buffer.toString()).replace(/(?! )[\p{C}\p{Z}]/gu, (letter) => `\\u{${hex(letter)}}`)
    : JSON.stringify(bytes).replace(/[^ -~]/g, (letter) => `\\x${hex(letter)}`);
}

/** The part of a line around `at`. A line that is not there is null. */
function excerpt(line: string | undefined, at: number, showsEnd: boolean): string | null {
  if (line === undefined) return null;
  const text = showsEnd ? line : line.replace(/\n$/, '');
  const wholeLetter = (index: number): number =>
    index - (/[\xc2-\xf4][\x80-\xbf]{1,3}$/.exec(text.slice(0, index + 1))?.[0].slice(1).length ?? 0);
  const start = at < SHOWN_BYTES - LEADING_BYTES ? 0 : wholeLetter(at - LEADING_BYTES);
  const end = start + SHOWN_BYTES < text.length ? wholeLetter(start + SHOWN_BYTES) : text.length;
  return `${start > 0 ? '…' : ''}${visible(text.slice(start, end))}${end < text.length ? '…' : ''}`;
}

async function compareOpen(files: FileHandle[]): Promise<DifferingLine[]> {
  const chunksAt = (position: number): Promise<string[]> =>
    Promise.all(files.map((file) => chunkAt(file, position)));
  let [position, number] = [0, 1];
  for (;;) {
    const [usual = '', own = ''] = await chunksAt(position);
    if (usual === '' && own === '') return [];
    const shared = usual === own ? usual : usual.slice(0, sharedLength(usual, own));
    for (let end = shared.indexOf('\n'); end >= 0; end = shared.indexOf('\n', end + 1)) number++;
    position += shared.length;
    if (usual !== own) break;
  }
  const lead = Math.min(position, SHOWN_BYTES);
  const [usual = [], own = []] = (await chunksAt(position - lead)).map(
    (text) => text.slice(text.slice(0, lead).lastIndexOf('\n') + 1).match(/[^\n]*\n|[^\n]+/g) ?? [],
  );
  // Where a chunk is cut off, the rest of its last line is not known.
  const known = Math.min(
    ...[usual, own].map((lines) =>
      lines.join('').length >= CHUNK_BYTES - lead ? Math.max(lines.length - 1, 1) : Infinity,
    ),
    Math.max(usual.length, own.length),
  );
  return Array.from({ length: known }, (_, index) => index)
    .filter((index) => usual[index] !== own[index])
    .slice(0, MOST_LINES)
    .map((index) => {
      const [one, other] = [usual[index], own[index]];
      const at = sharedLength(one ?? '', other ?? '');
      const onlyEnds = one?.replace(/\n$/, '') === other?.replace(/\n$/, '');
      return {
        line: number + index,
        expected: excerpt(one, at, onlyEnds),
        found: excerpt(other, at, onlyEnds),
      };
    });
}

/** The first few lines of the file `own` that are unlike those at the same place in `usual`. */
export async function differingLines(usual: string, own: string): Promise<DifferingLine[]> {
  const files: FileHandle[] = [];
  try {
    for (const path of [usual, own]) files.push(await open(path));
    return await compareOpen(files);
  } finally {
    await Promise.all(files.map((file) => file.close()));
  }
}
