// The doctest cases of test/native/preload, each of which needs a process of its own.

import { closeSync, openSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { native, nativeTestsBuilt, need, run, scratch, succeed } from './helpers.js';

const listed = new Map();

export function casesOf(suite) {
  if (!nativeTestsBuilt) return [`the cases of "${suite}"`];
  if (!listed.has(suite)) {
    const { stdout } = succeed([native('preloaded'), `--test-suite=${suite}`, '--list-test-cases']);
    listed.set(suite, stdout.split(/^=+\n/m)[1].trim().split('\n'));
  }
  return listed.get(suite);
}

/** `command` runs the program that has the case. */
export function expectCasePasses(context, name, command, env) {
  // Some cases read back what Anvil has written to their stderr.
  const path = join(scratch(), 'stderr');
  const log = openSync(path, 'w+');
  const { stdout, status, signal } = run([...command, `--test-case=${name}`], {
    env,
    stdio: ['ignore', 'pipe', log],
  });
  closeSync(log);
  const stderr = readFileSync(path, 'utf8');
  expect(signal ?? status, `${stdout}${stderr}`.slice(0, 6000)).toBe(0);
  const [, lacking] = /lacks: (.*)/.exec(stdout) ?? [];
  need(context, !lacking, lacking);
  expect(stdout).toMatch(/test cases: +1 \| +1 passed/);
  expect(stderr).not.toContain('cannot be preloaded');
}
