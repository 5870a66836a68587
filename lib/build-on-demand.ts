import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, mkdtempSync, readdirSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { HeapsmithError } from './errors.js';
import { removedAfter } from './files.js';
import { runTool } from './measure/tool.js';
import { cacheDirectory, includeDirectory, packageRoot } from './paths.js';

export { runTool };

export interface Recipe {
  name: string;
  /** Directories of the package that it is built from, besides the headers. */
  sources: readonly string[];
  /** Each runs in an empty directory, which becomes the result. */
  commands: readonly (readonly string[])[];
}

function digestOf({ sources, commands }: Recipe): string {
  const hash = createHash('sha256').update(JSON.stringify(commands));
  for (const directory of [includeDirectory, ...sources.map((source) => join(packageRoot, source))]) {
    for (const entry of readdirSync(directory, { recursive: true, withFileTypes: true })) {
      if (entry.isFile()) hash.update(readFileSync(join(entry.parentPath, entry.name)));
    }
  }
  return hash.digest('hex').slice(0, 12);
}

/** The package may belong to another user. */
function workspaceIn(places: readonly string[]): string {
  for (const place of places) {
    try {
      mkdirSync(place, { recursive: true });
      return mkdtempSync(join(place, 'building-'));
    } catch {}
  }
  throw new HeapsmithError(
    `cannot write to ${places.join(' or ')}; set XDG_CACHE_HOME to a directory of yours`,
  );
}

/**
 * The directory of something that needs optional tools, and so is not built at install. It is built once
 * for each state of its sources, and appears whole, so several processes may ask at once.
 */
export async function buildOnDemand(recipe: Recipe): Promise<string> {
  const places = [join(packageRoot, 'build', 'on-demand'), cacheDirectory()];
  const name = `${recipe.name}-${digestOf(recipe)}`;
  const present = places.map((place) => join(place, name)).find((path) => existsSync(path));
  if (present) return present;

  const workspace = workspaceIn(places);
  const [building, result] = [join(workspace, name), join(workspace, '..', name)];
  await removedAfter(workspace, async () => {
    try {
      mkdirSync(building);
      for (const command of recipe.commands) await runTool(command, building);
      renameSync(building, result);
    } catch (error) {
      if (!existsSync(result)) throw error;
    }
  });
  return result;
}
