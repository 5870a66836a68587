import { readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { isMimalloc3 } from '../../bench/suites/anvil-targets.js';
import { contendersOf } from '../../lib/choose/contenders.js';
import { leastSchema } from '../../lib/choose/tuning.js';
import { allocatorPath, benchRealloc, compare, readTuning, tuningEnvironment } from '../../lib/index.js';
import { builtFile } from '../../lib/paths.js';
import { fixture, heapsmith, isInstalled, need } from '../support/helpers.js';

const tiny = { quick: true, runs: 1, workloads: ['double'] };
const lea = builtFile('liblea.so');

test('it is 3.4 or later, serves malloc, and has its licence', async (context) => {
  need(context, isInstalled('mimalloc3'), 'mimalloc3');
  const { allocators, results } = await benchRealloc({ ...tiny, allocators: ['mimalloc3'] });
  expect([isMimalloc3(allocators[0]), results[0].status]).toEqual([true, 'ok']);
  expect(readFileSync(join(dirname(allocatorPath('mimalloc3')), 'copyright'), 'utf8')).toContain(
    'Permission is hereby',
  );
});

test('compare has it by default, unless a variant has its name', () => {
  const found = (options) => contendersOf(options, 'time').filter(({ name }) => name.startsWith('mimalloc3'));
  expect(found({})).toMatchObject([{ allocator: 'mimalloc3' }]);
  expect(found({ variants: [`mimalloc3=${lea}`] })).toMatchObject([{ allocator: lea }]);
});

test('its name still works as a label', () => {
  const args = ['bench', 'realloc', '--quick', '--runs', '1', '--workloads', 'double', '--json', '-'];
  const { allocators } = JSON.parse(heapsmith([...args, '--allocators', `glibc,mimalloc3=${lea}`]).stdout);
  expect(allocators[1]).toMatchObject({
    name: 'mimalloc3',
    kind: 'custom',
    version: expect.stringMatching(/^liblea/),
  });
});

test('a stored result with that label is checked with the same library', async () => {
  const options = { runs: 1, variants: [`mimalloc3=${lea}`] };
  const check = await compare(['true'], { ...options, allocators: ['glibc'] });
  const { allocators } = await compare(['true'], { ...options, check });
  expect(allocators.map(({ name, kind }) => `${name} ${kind}`)).toEqual(['glibc stock', 'mimalloc3 custom']);
});

test('a tuning profile of it has version 4', (context) => {
  need(context, isInstalled('mimalloc3'), 'mimalloc3');
  const tuning = readTuning(fixture('tuning-v4.json'));
  expect(leastSchema(tuning)).toBe(4);
  expect(tuningEnvironment(tuning, {})).toEqual({
    LD_PRELOAD: allocatorPath('mimalloc3'),
    MIMALLOC_PURGE_DELAY: '0',
  });
});
