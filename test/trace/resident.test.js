import { expect, test } from 'vitest';
import { profile, renderReport } from '../../lib/index.js';
import { MiB } from '../../lib/units.js';
import { expectNear } from '../support/services.js';
import { namesOf, traceOf } from '../support/traces.js';
import { useProgram } from './programs.js';

const program = useProgram('resident.c');

async function screenOf(how, options = { stacks: true }) {
  const result = await profile(await traceOf([program, how], { ...options, keepSymbols: false }));
  const screen = await renderReport(result, 'terminal');
  return { result, first: screen.split('\n\n')[1], screen };
}

test.for([{ stacks: true }, { sample: '64K' }])(
  'RSS goes to the sites that touched their blocks: %o',
  async (options) => {
    const { result, first } = await screenOf('blocks', options);
    const held = Object.fromEntries(result.sites.map((site) => [site.function, site.resident?.bytes]));
    expectNear(held.filled, 48 * MiB, 0.25);
    // Each block is looked at in a few places.
    expectNear(held.partly, 16 * MiB, 0.5);
    expect(held.reserved).toBeLessThan(MiB);
    expect(first).toMatch(/^Resident.* filled .* partly .* reserved .*of 1 GiB live/s);
    expect(result.memory.findings.map(({ cause }) => cause)).toEqual(['untouched']);
  },
);

test.for(['mmap', 'sbrk', 'once'])(
  'a leak in an allocator of its own comes first, with its site: %s',
  async (how) => {
    const { result, first, screen } = await screenOf(how);
    expect(first).toMatch(/^Mapped by the program.* refill .*from handle/s);
    expect(screen).toContain('Leaked: nothing that came from malloc');
    const [mapping] = result.memory.mappings;
    expect([namesOf(mapping.frames), mapping.growthBytes > 0]).toEqual([
      ['refill', 'handle', 'main'],
      how !== 'once',
    ]);
    expectNear(mapping.residentBytes, 48 * MiB, 0.35);
  },
);
