// Anvil wherever an allocator shows. The allocator itself is tested under test/native/.

import { copyFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { afterEach, describe, expect, test, vi } from 'vitest';
import {
  allocatorEnvironment,
  allocatorPath,
  benchGeneral,
  compare,
  openHeap,
  tune,
} from '../../lib/index.js';
import { builtFile, includeDirectory } from '../../lib/paths.js';
import { heapsmith, scratch, succeed } from '../support/helpers.js';

afterEach(() => vi.unstubAllEnvs());

const [anvil, brug] = ['anvil', 'brug'].map(allocatorPath);
const MAPS = ['cat', '/proc/self/maps'];

test('path, env and run name it, and run still defaults to brug', () => {
  expect(heapsmith(['path', 'Anvil']).stdout).toBe(`${anvil}\n`);
  expect(heapsmith(['env', 'anvil']).stdout).toBe(`LD_PRELOAD=${anvil}\n`);
  expect(heapsmith(['run', '--allocator', 'anvil', '--', ...MAPS]).stdout).toContain('libanvil.so');
  expect(heapsmith(['run', '--', ...MAPS]).stdout).not.toContain('libanvil.so');
});

test('it can be a base, and takes none', () => {
  for (const name of ['brug', 'customnew']) {
    expect(allocatorEnvironment(name, { base: 'anvil', inherited: {} })).toEqual({
      LD_PRELOAD: `${allocatorPath(name)}:${anvil}`,
    });
  }
  expect(openHeap('brug', { base: 'anvil' }).alloc(100).allocator).toBe('anvil');
  expect(() => allocatorEnvironment('anvil', { base: 'glibc' })).toThrow(/takes no base/);
});

describe('its settings', () => {
  const startUp = () =>
    benchGeneral({ quick: true, runs: 1, workloads: ['start-up'], allocators: ['anvil'] });

  test('are recorded with a measurement', async () => {
    vi.stubEnv('ANVIL_WARM_MS', '5');
    expect(await startUp()).toMatchObject({ settings: { ANVIL_WARM_MS: '5' }, results: [{ status: 'ok' }] });
  });

  test('fail a run that could not honour them', async () => {
    vi.stubEnv('ANVIL_WARM_MS', 'long');
    expect((await startUp()).results).toMatchObject([
      { status: 'failed', reason: expect.stringMatching(/^anvil: ANVIL_WARM_MS/) },
    ]);
  });

  test('are left to tune, whose profile may hold them', async () => {
    const file = join(scratch(), 'profile');
    const variables = { ANVIL_HUGE_PAGES: 'off' };
    writeFileSync(
      file,
      JSON.stringify({ format: 'heapsmith-tuning', schema: 1, allocator: 'anvil', variables }),
    );
    expect(heapsmith(['env', '--profile', file]).stdout).toBe(`LD_PRELOAD=${anvil}\nANVIL_HUGE_PAGES=off\n`);
    vi.stubEnv('ANVIL_WARM_MS', '5');
    await expect(tune(['true'])).rejects.toThrow(/unset ANVIL_WARM_MS/);
  });
});

test('compare tries it by default', async () => {
  const { results } = await compare(['true'], { runs: 1, warmup: 0 });
  expect(results.find(({ allocator }) => allocator === 'anvil')).toMatchObject({ status: 'ok' });
});

describe('as a mode of Brug', () => {
  function inScope(library) {
    const program = join(scratch(), 'program');
    const source = join(import.meta.dirname, 'sources/anvil-scope.c');
    const linking = [library, `-Wl,-rpath,${dirname(library)}`];
    succeed(['cc', '-fno-builtin', `-I${includeDirectory}`, source, ...linking, '-o', program]);
    return (env) => succeed([program], { env }).stdout;
  }

  test('it serves a scope, and mallinfo2 counts its blocks once, even where it is the base too', () => {
    const output = inScope(brug);
    expect(output()).toBe('anvil 8 0\n');
    expect(output(allocatorEnvironment('brug', { base: 'anvil' }))).toBe('anvil 8 0\n');
  });

  test('it is built in, so libbrug.so can be copied alone', () => {
    const copy = join(scratch(), 'libbrug.so');
    copyFileSync(brug, copy);
    expect(inScope(copy)()).toBe('anvil 8 0\n');
  });

  test.for([
    ['BRUG_ALLOC', 'anvil'],
    ['BRUG_TEMPLATE', '0-1K:glibc,1K-:anvil'],
  ])('%s=%s selects it', ([key, value]) => {
    const grow = [builtFile('workload-grow'), 'untimed', '1', '1', '1', '16', '4194304', 'percent', '100'];
    const env = { LD_PRELOAD: brug, BRUG_MONITOR: '1', [key]: value };
    expect(succeed(grow, { env }).stderr).toMatch(/^brug: .* objects=1 .*\n.* allocator=anvil freed\n$/);
  });

  test('in TypeScript a block moves in and out of it with its bytes', () => {
    const heap = openHeap('brug', { template: '0-4K:anvil,4K-:mremap' });
    const block = heap.alloc(100);
    block.bytes.fill(7);
    const after = (size) => block.resize(size) && block.allocator;
    expect([block.allocator, after(1 << 20)]).toEqual(['anvil', 'mremap']);
    heap.setMode('anvil');
    expect([after(2 << 20), block.bytes[99], block.bytes[100]]).toEqual(['anvil', 7, 0]);
  });
});
