import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import { packageRoot } from '../../lib/paths.js';
import { succeed } from './helpers.js';

/**
 * Compiles programs of test/native/preload/sources for the tests of one file. Gives a function that makes a command
 * of a program's name in `sources` and its arguments.
 */
export function scenarios(sources) {
  let programs;
  beforeAll(() => {
    programs = mkdtempSync(join(tmpdir(), 'heapsmith-test-'));
    for (const [name, file] of Object.entries(sources)) {
      const source = join(packageRoot, 'test/native/preload/sources', file);
      // Lazy binding needs more stack than any allocator.
      succeed([
        'gcc',
        '-D_GNU_SOURCE',
        '-fno-builtin',
        '-pthread',
        '-Wl,-z,now',
        source,
        '-o',
        join(programs, name),
      ]);
    }
  });
  afterAll(() => rmSync(programs, { recursive: true, force: true }));
  return ([program, ...args]) => [join(programs, program), ...args];
}
