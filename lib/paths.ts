import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { HeapsmithError } from './errors.js';
import { checkPlatform } from './platform.js';

function findRoot(directory: string): string {
  const found = existsSync(join(directory, 'binding.gyp')) || directory === '/';
  return found ? directory : findRoot(dirname(directory));
}

/** The package's directory, whether this file runs from `lib/` or from `dist/lib/`. */
export const packageRoot: string = findRoot(dirname(fileURLToPath(import.meta.url)));

export const includeDirectory: string = join(packageRoot, 'native', 'include');

export const cmakeDirectory: string = join(packageRoot, 'cmake');

export const examplesDirectory: string = join(packageRoot, 'examples');

export const crateDirectory: string = join(packageRoot, 'crate');

/** The user's own, for what Heapsmith makes after it is installed. */
export function cacheDirectory(): string {
  return join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'heapsmith');
}

/** Where scripts/tools.sh installs. */
export function toolsDirectory(): string {
  return process.env.HEAPSMITH_TOOLS || join(cacheDirectory(), 'tools');
}

export const HOW_TO_BUILD: string = `Install g++ 12 or later, make and python3, then run \`npm run install\` in ${packageRoot}`;

/** The path of a binary of the package. Throws if it is not there, or is for another kind of machine. */
export function builtFile(name: string): string {
  checkPlatform();
  const path = join(packageRoot, 'build', 'Release', name);
  if (!existsSync(path)) {
    throw new HeapsmithError(
      `${name} is not built: the install script was skipped, or failed. ${HOW_TO_BUILD}`,
    );
  }
  return path;
}
