import { statSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import writeFileAtomic from 'write-file-atomic';
import { HeapsmithError, messageOf } from './errors.js';

/** The file may be writable all the same: its folder is not, or it is mounted by itself. */
const CANNOT_REPLACE = ['EACCES', 'EPERM', 'EROFS', 'EBUSY'];

const READABLE_BY_ALL = 0o644;

/** A device, a pipe or an open descriptor has a reader that a new file would not reach. */
function isStream(path: string): boolean {
  return (
    /^\/(proc|dev\/(fd|stdout|stderr))\b/.test(resolve(path)) ||
    statSync(path, { throwIfNoEntry: false })?.isFile() === false
  );
}

function replace(path: string, data: string | Buffer, mode?: number): void {
  // The library's own write takes a short one, as on a full disk, for a whole one.
  writeFileAtomic.sync(path, '', { mode, tmpfileCreated: (partial) => writeFileSync(partial, data) });
}

function replaced(path: string, data: string | Buffer): boolean {
  try {
    replace(path, data);
    return true;
  } catch (error) {
    if (CANNOT_REPLACE.includes((error as NodeJS.ErrnoException).code ?? '')) return false;
    throw error;
  }
}

/** Whoever reads `path` gets the old contents or the new, whole, wherever the file can be replaced. */
export function saveFile(path: string, data: string | Buffer): void {
  try {
    if (isStream(path) || !replaced(path, data)) writeFileSync(path, data);
  } catch (error) {
    throw new HeapsmithError(`cannot write ${path}: ${messageOf(error)}`);
  }
}

/** For a file that any user's program may have mapped: writing over that would crash the program, so this never does. */
export function installFile(path: string, data: string | Buffer): void {
  try {
    replace(path, data, READABLE_BY_ALL);
  } catch (error) {
    throw new HeapsmithError(
      `cannot replace ${path} (${messageOf(error)}); choose a folder that you can write to`,
    );
  }
}
