// jemalloc, mimalloc and tcmalloc put a block of 8 bytes on any multiple of 8, whatever glibc would do.

import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { allocatorEnvironment } from '../../../lib/index.js';
import { includeDirectory } from '../../../lib/paths.js';
import { needPeers, ourLibraries, succeed } from '../../support/helpers.js';

const PEERS = ['jemalloc', 'mimalloc', 'tcmalloc'];
const folder = mkdtempSync(join(tmpdir(), 'heapsmith-test-'));
const program = join(folder, 'small-aligned');

beforeAll(() => {
  const source = join(import.meta.dirname, 'sources/small-aligned.cpp');
  succeed(['c++', '-std=c++20', '-O2', `-I${includeDirectory}`, source, '-o', program]);
});
afterAll(() => rmSync(folder, { recursive: true }));

test.for(PEERS)('the adapters keep every boundary over %s', (peer, context) => {
  needPeers(context);
  expect(succeed([program], { env: allocatorEnvironment(peer) }).stdout).toBe('checked\n');
});

test.for([
  ...ourLibraries.map(({ label, environment }) => [label, environment]),
  ...PEERS.map((base) => [`customnew over ${base}`, () => allocatorEnvironment('customnew', { base })]),
])('aligned new keeps every boundary under %s', ([, environment], context) => {
  needPeers(context);
  expect(succeed([program, 'ours'], { env: environment(context) }).stdout).toBe('checked\n');
});
