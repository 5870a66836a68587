import { createHash } from 'node:crypto';
import { lstatSync, mkdirSync, renameSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, isAbsolute, join } from 'node:path';
import { HeapsmithError } from '../errors.js';
import { cacheDirectory } from '../paths.js';

/** `LD_PRELOAD` splits at spaces and colons and expands `$`; shells, Docker and systemd quote differently. */
const NEEDS_QUOTING = /[^\w@+,./-]/g;

export function plainName(name: string): string {
  return name.replace(NEEDS_QUOTING, '_');
}

export function isPlain(path: string): boolean {
  return isAbsolute(path) && path.search(NEEDS_QUOTING) < 0;
}

/** Whoever can write to the directory chooses the code that gets preloaded, so it must be ours alone. */
function linkIn(directory: string, target: string): string | undefined {
  const digest = createHash('sha256').update(target).digest('hex').slice(0, 12);
  const link = join(directory, `${digest}-${plainName(basename(target))}`);
  try {
    mkdirSync(directory, { recursive: true, mode: 0o755 });
    const status = lstatSync(directory);
    if (!status.isDirectory() || status.uid !== process.getuid?.() || (status.mode & 0o022) !== 0)
      return undefined;
    symlinkSync(target, `${link}.${process.pid}`);
    renameSync(`${link}.${process.pid}`, link);
    return link;
  } catch {
    return undefined;
  }
}

/** The path itself if it needs no quoting anywhere, or else a lasting link to it that does not. */
export function loadablePath(path: string): string {
  if (isPlain(path)) return path;
  const directories = [cacheDirectory(), join(tmpdir(), `heapsmith-${process.getuid?.()}`)];
  for (const directory of directories.filter(isPlain)) {
    const link = linkIn(directory, path);
    if (link) return link;
  }
  throw new HeapsmithError(
    `LD_PRELOAD cannot hold the path ${path}, and no link to it could be made in ${directories.join(' or ')}. ` +
      'Set XDG_CACHE_HOME to a directory of yours whose path has no space or colon',
  );
}
