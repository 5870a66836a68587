import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll } from 'vitest';
import { builtFile } from '../../lib/paths.js';
import { succeed } from '../support/helpers.js';
import { source } from '../support/traces.js';

export const recorder = builtFile('librecorder.so');

/** Builds a C program for one file of tests. */
export function useProgram(name, ...flags) {
  const folder = mkdtempSync(join(tmpdir(), 'heapsmith-test-'));
  const program = join(folder, 'program');
  beforeAll(() => {
    succeed(['cc', '-D_GNU_SOURCE', '-O1', '-g', '-fno-builtin', source(name), '-o', program, ...flags]);
  });
  afterAll(() => rmSync(folder, { recursive: true }));
  return program;
}

/** The words that start a command under the recorder alone. */
export const preloading = (trace, variables = {}) => [
  'env',
  ...Object.entries({ LD_PRELOAD: recorder, HEAPSMITH_TRACE_FILE: trace, ...variables }).map((pair) =>
    pair.join('='),
  ),
];
