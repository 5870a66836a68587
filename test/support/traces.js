import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, vi } from 'vitest';
import { profile, record } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import { scratch, succeed } from './helpers.js';

export const source = (name) => join(packageRoot, 'test/trace/sources', name);

export async function traceOf(command, options = { stacks: true }) {
  const output = join(scratch(), 'trace');
  await record(command, { output, stdio: 'ignore', ...options });
  return output;
}

/** Builds sites.cpp for one file of tests, and gives that file a cache of its own. */
export function useScenes() {
  const folder = mkdtempSync(join(tmpdir(), 'heapsmith-test-'));
  const program = join(folder, 'sites');
  beforeAll(() => {
    vi.stubEnv('XDG_CACHE_HOME', folder);
    succeed(['c++', '-std=c++20', '-g', '-fno-builtin', '-pthread', source('sites.cpp'), '-o', program]);
  });
  afterAll(() => rmSync(folder, { recursive: true }));
  return {
    program,
    profileOf: async (scene, options) => profile(await traceOf([program, scene]), options),
  };
}

/** Builds versions.c in `cwd`. */
export function buildVersion(cwd, ...flags) {
  succeed(['cc', '-g', '-fno-builtin', source('versions.c'), '-o', 'program', ...flags], { cwd });
  return join(cwd, 'program');
}

export const namesOf = (places) => places.map((place) => place.function.replace(/\(.*\)$/, ''));
