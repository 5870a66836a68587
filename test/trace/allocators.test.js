import { join } from 'node:path';
import { expect, test } from 'vitest';
import { catalogue, isPreloadable } from '../../lib/allocators/catalogue.js';
import { allocatorEnvironment, profile } from '../../lib/index.js';
import { heapsmith, needPeers, scratch } from '../support/helpers.js';
import { traceOf } from '../support/traces.js';
import { useProgram } from './programs.js';

const program = useProgram('long-run.c');

test.for(catalogue.filter(isPreloadable).map(({ name }) => name))(
  'it records over %s',
  async (allocator, context) => {
    needPeers(context);
    const { totals, warnings } = await profile(await traceOf([program, '100'], { allocator }));
    expect([totals.leakedBytes >= 230_000, totals.reallocations, warnings]).toEqual([true, 100, []]);
    const { stdout } = heapsmith(['record', '-o', join(scratch(), 'trace'), '--allocator', allocator, 'env']);
    for (const [name, value] of Object.entries(allocatorEnvironment(allocator)))
      expect(stdout).toContain(name === 'LD_PRELOAD' ? `librecorder.so:${value}` : `${name}=${value}`);
  },
);

test('the allocator serves the calls, and a wrong one is refused', () => {
  const told = (...words) =>
    heapsmith(['record', '-o', join(scratch(), 'trace'), ...words, program, '10000'], {
      env: { ANVIL_STATS: '1' },
    }).stderr;
  expect(told('--allocator', 'Anvil')).toMatch(/anvil: program.* live_bytes=\d{7}/);
  expect(told('--allocator', 'brug', '--base', 'anvil')).toContain('anvil: program');
  expect(told('--allocator', 'jeff')).toContain('cannot be preloaded');
  expect(told('--base', 'anvil')).toContain('give --allocator too');
});
