import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { HeapsmithError } from './errors.js';

function findRoot(directory: string): string {
  const found = existsSync(join(directory, 'binding.gyp')) || directory === '/';
  return found ? directory : findRoot(dirname(directory));
}

/** The package's directory, whether this file runs from `lib/` or from `dist/lib/`. */
export const packageRoot: string = findRoot(dirname(fileURLToPath(import.meta.url)));

export const includeDirectory: string = join(packageRoot, 'native', 'include');

export const cmakeDirectory: string = join(packageRoot, 'cmake');

export const crateDirectory: string = join(packageRoot, 'crate');

/** The user's own, for what Heapsmith makes after it is installed. */
export function cacheDirectory(): string {
  return join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'heapsmith');
}

/** The path of a file that the install step builds. Throws if it is not there. */
export function builtFile(name: string): string {
  const path = join(packageRoot, 'build', 'Release', name);
  if (!existsSync(path)) {
    throw new HeapsmithError(
      `${name} is not built: the install script was skipped, or failed. Install g++ 12 or later, make and python3, then run \`npm run install\` in ${packageRoot}`,
    );
  }
  return path;
}
