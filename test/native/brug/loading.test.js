import { join } from 'node:path';
import { expect, test } from 'vitest';
import { allocatorPath } from '../../../lib/index.js';
import { includeDirectory } from '../../../lib/paths.js';
import { needPeers, scratch, succeed } from '../../support/helpers.js';

test('no thread can use a loaded allocator before the fork handlers that guard it are in place', (context) => {
  needPeers(context);
  const program = join(scratch(), 'loading');
  const source = join(import.meta.dirname, 'sources/loading.cpp');
  succeed(['c++', '-std=c++20', `-I${includeDirectory}`, source, '-o', program]);
  expect(succeed([program], { env: { HEAPSMITH_MIMALLOC: allocatorPath('mimalloc') } }).stdout).toBe(
    'not open, not in use\nopen, not in use\n',
  );
});
