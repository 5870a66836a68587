import { expect, test } from 'vitest';
import { benchPatterns } from '../../lib/index.js';

test('each pattern gives the same checksum under glibc and Anvil, and has its target', async () => {
  const { results, targets } = await benchPatterns({ quick: true, allocators: ['glibc', 'anvil'] });
  expect(results.map(({ status }) => status)).toEqual(Array(6).fill('ok'));
  expect(targets.map(({ name }) => name.split(', ')[1])).toEqual([
    'columns-4KiB',
    'columns-64KiB',
    'bursts-10ms',
  ]);
});
