import { statSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import writeFileAtomic from 'write-file-atomic';
import { HeapsmithError, messageOf } from './errors.js';

/** The file may be writable all the same: its folder is not, or it is mounted by itself. */
const CANNOT_REPLACE = ['EACCES', 'EPERM', 'EROFS', 'EBUSY'];

/** A device, a pipe or an open descriptor has a reader that a new file would not reach. */
function isStream(path: string): boolean {
  return (
    /^\/(proc|dev\/(fd|stdout|stderr))\b/.test(resolve(path)) ||
    statSync(path, { throwIfNoEntry: false })?.isFile() === false
  );
}

function replaced(path: string, data: string | Buffer): boolean {
  try {
    // The library's own write takes a short one, as on a full disk, for a whole one.
    writeFileAtomic.sync(path, '', { tmpfileCreated: (partial) => writeFileSync(partial, data) });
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
