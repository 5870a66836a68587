import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { packageRoot } from '../../lib/paths.js';
import { exported } from '../support/exports.js';
import { needFiles } from '../support/systems.js';

test.for([
  ['aarch64-linux-gnu', /aarch64 Linux 3.10 or later, with glibc 2.17 or later\. .*only under emulation/],
  ['x86_64-linux-musl', /x86_64 Linux 3.10 or later, with musl 1.2.3 or later\.$/m],
  ['aarch64-unknown-linux-MUSL', /aarch64 Linux 3.10 or later, with musl 1.2.3 or later\. Pages may have/],
])('anvil for %s is that library, with what it needs', ([target, needs], context) => {
  const built = join(
    packageRoot,
    'build/targets',
    target.toLowerCase().replace('-unknown', ''),
    'libanvil.so',
  );
  needFiles(context, built);
  const { folder, stdout, env } = exported('anvil', '--target', target);
  expect(stdout).toMatch(needs);
  expect(env).toEqual({ LD_PRELOAD: join(folder, 'libanvil.so') });
  expect(readFileSync(env.LD_PRELOAD).equals(readFileSync(built))).toBe(true);
});
