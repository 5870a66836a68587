import { join } from 'node:path';
import { expect, test } from 'vitest';
import { benchMusl } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import { needFiles } from '../support/systems.js';

test("each workload gives the same checksum under musl's malloc and Anvil, which do serve it", {
  timeout: 600_000,
}, async (context) => {
  needFiles(context, '/lib/ld-musl-x86_64.so.1', join(packageRoot, 'build/targets'));
  const { results, allocators } = await benchMusl({ quick: true, runs: 1 });
  expect(results.map(({ status }) => status)).toEqual(Array(32).fill('ok'));
  expect(allocators[0]).toMatchObject({ name: 'musl', version: expect.stringMatching(/^1\.\d/) });
});
