// Every stored file is written here, so that a write which fails or is cut short leaves the old one.

import {
  closeSync,
  constants,
  ftruncateSync,
  lstatSync,
  openSync,
  readFileSync,
  statSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import { extname, resolve } from 'node:path';
import writeFileAtomic from 'write-file-atomic';
import { HeapsmithError, messageOf } from './errors.js';

type Piece = string | Buffer;

/** The file may be writable all the same: its folder is not, or it is mounted by itself. */
const CANNOT_REPLACE = ['EACCES', 'EPERM', 'EROFS', 'EBUSY'];

const READABLE_BY_ALL = 0o644;

const codeOf = (error: unknown): string => (error as NodeJS.ErrnoException).code ?? '';

/** A device, a pipe or an open descriptor has a reader that a new file would not reach. */
export function isStream(path: string): boolean {
  return (
    /^\/(proc\/.+\/fd\/\d+|dev\/(fd\/\d+|stdout|stderr))$/.test(resolve(path)) ||
    statSync(path, { throwIfNoEntry: false })?.isFile() === false
  );
}

/** `fill` writes the draft. The library's own write takes a short one, as on a full disk, for a whole one. */
function replace(path: string, fill: (draft: string) => void, mode?: number): void {
  writeFileAtomic.sync(path, '', { mode, tmpfileCreated: fill });
}

/** Never empties the file first, so the room that the old contents had is there to put them back. */
function writeOver(path: string, data: Buffer): void {
  const file = openSync(path, constants.O_RDWR | constants.O_CREAT);
  let written = 0;
  // Node ignores the signal of a limit on file sizes, but only until write-file-atomic has listened for it.
  const survive = (): void => {};
  process.on('SIGXFSZ', survive);
  try {
    const old = readFileSync(file);
    try {
      while (written < data.length) written += writeSync(file, data, written, data.length - written, written);
    } catch (error) {
      ftruncateSync(file, old.length);
      writeSync(file, old, 0, Math.min(written, old.length), 0);
      throw error;
    }
    ftruncateSync(file, data.length);
  } finally {
    process.off('SIGXFSZ', survive);
    closeSync(file);
  }
}

function store(path: string, pieces: Iterable<Piece>): void {
  // It stays open because the pieces come only once, and the rename may yet be refused.
  let draft: number | undefined;
  try {
    replace(path, (name) => {
      draft = openSync(name, 'w');
      for (const piece of pieces) writeFileSync(draft, piece);
    });
  } catch (error) {
    if (!CANNOT_REPLACE.includes(codeOf(error))) throw error;
    writeOver(
      path,
      draft === undefined
        ? Buffer.concat(Array.from(pieces, (piece) => Buffer.from(piece)))
        : readFileSync(`/proc/self/fd/${draft}`),
    );
  } finally {
    if (draft !== undefined) closeSync(draft);
  }
}

export function cannotWrite(path: string, error: unknown): HeapsmithError {
  const remedy = ['ENOSPC', 'EDQUOT', 'EFBIG'].includes(codeOf(error)) ? 'make room, or choose' : 'choose';
  return new HeapsmithError(`cannot write ${path}: ${messageOf(error)}; ${remedy} another place`);
}

/** Whoever reads `path` gets the old contents or the new, whole, wherever the file can be replaced. */
export function saveFile(path: string, data: Piece | Iterable<Piece>): void {
  const pieces = typeof data === 'string' || Buffer.isBuffer(data) ? [data] : data;
  try {
    if (!isStream(path)) store(path, pieces);
    // A descriptor may be that of a log, which opening it in the usual way would empty.
    else for (const piece of pieces) writeFileSync(path, piece, { flag: 'a' });
  } catch (error) {
    throw cannotWrite(path, error);
  }
}

/** A name that no file has yet: for `a.json`, `a.TAG.json`, and then `a.TAG-2.json`. */
export function nameBeside(path: string, tag: string): string {
  const extension = extname(path);
  for (let number = 1; ; number++) {
    const name = `${path.slice(0, path.length - extension.length)}.${tag}${number > 1 ? `-${number}` : ''}${extension}`;
    if (!lstatSync(name, { throwIfNoEntry: false })) return name;
  }
}

/** Where the work of a command that was interrupted, or has failed, goes: `path`, unless something is stored there. */
export function placeForPartial(path: string): string {
  return isStream(path) || !statSync(path, { throwIfNoEntry: false })?.size
    ? path
    : nameBeside(path, 'partial');
}

export function describeKept(path: string, why: string, beside?: string): string {
  return `${path} is left as it was, because ${why}${beside ? `; the new one is ${beside}` : ''}`;
}

/**
 * For files that any user's program may have mapped: writing over one would crash the program, so this never does.
 * None is replaced until all have been written, so that a library keeps the checksum that is its own.
 */
export function installFiles([first, ...rest]: readonly [path: string, data: Piece][]): void {
  if (!first) return;
  const [path, data] = first;
  const fill = (draft: string): void => {
    writeFileSync(draft, data);
    installFiles(rest);
  };
  try {
    replace(path, fill, READABLE_BY_ALL);
  } catch (error) {
    if (error instanceof HeapsmithError) throw error;
    throw new HeapsmithError(
      `cannot write ${path} (${messageOf(error)}); choose a folder that you can write to, and that has room`,
    );
  }
}
