import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { fixture, scratch } from './helpers.js';

afterEach(() => vi.unstubAllEnvs());

/** What a guard says on a machine whose only programs are these scripts. */
async function said(programs, guard, CI = '') {
  const folder = scratch();
  for (const [name, script] of Object.entries(programs))
    writeFileSync(join(folder, name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  vi.stubEnv('PATH', folder);
  vi.stubEnv('CI', CI);
  // A fresh copy has tried nothing yet.
  vi.resetModules();
  const guards = { ...(await import('./helpers.js')), ...(await import('./needs.js')) };
  const skip = (note) => {
    throw new Error(`skipped: ${note}`);
  };
  try {
    guard(guards, { skip });
    return 'runs';
  } catch (error) {
    return error.message;
  }
}

const php = ({ needModules }, context) => needModules(context, 'php', 'FFI', 'SimpleXML');
const cargo = ({ needTool }, context) => needTool(context, 'cargo');
const script =
  (name) =>
  ({ needScripts }, context) =>
    needScripts(context, fixture(name));
const failingFor = (word) => `case "$*" in *${word}*) exit 1;; esac`;

test.for([
  ['skipped: php is missing', {}, php],
  ["skipped: php's SimpleXML is missing", { php: failingFor('XML') }, php],
  ["php's SimpleXML is missing", { php: failingFor('XML') }, php, 'true'],
  ["skipped: perl's IO::Socket::INET is missing", { perl: failingFor('INET') }, script('client.pl')],
  [
    "skipped: python3's ctypes is missing",
    { python3: `echo 3.11; ${failingFor('ctypes')}` },
    script('main-leaves.py'),
  ],
  ['skipped: cargo 1.63 or later is missing', { cargo: 'echo cargo 1.9.0' }, cargo],
  ['skipped: rustc 1.63 or later is missing', { cargo: 'echo cargo 1.63.0', rustc: 'exit 1' }, cargo],
  ['runs', { cargo: 'echo cargo 1.63.0', rustc: 'echo rustc 1.100.0' }, cargo],
])('a guard gives: %s', async ([expected, ...machine]) => {
  expect(await said(...machine)).toBe(expected);
});
