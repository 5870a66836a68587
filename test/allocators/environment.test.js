import { chmodSync, copyFileSync, mkdirSync, realpathSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { allocatorEnvironment, allocatorPath, UsageError } from '../../lib/index.js';
import { builtFile } from '../../lib/paths.js';
import { isInstalled, need, scratch } from '../support/helpers.js';

afterEach(() => vi.unstubAllEnvs());

const brug = allocatorPath('brug');

test('glibc needs nothing', () => {
  expect(allocatorEnvironment('GLIBC', { inherited: { LD_PRELOAD: '/a.so' } })).toEqual({});
});

test('the allocator comes first, then its base, then what was preloaded already', (context) => {
  need(context, isInstalled('mimalloc'), 'mimalloc');
  const inherited = { LD_PRELOAD: `/a.so /b.so::${brug}` };
  expect(allocatorEnvironment('brug', { base: 'Mimalloc', inherited })).toEqual({
    LD_PRELOAD: `${brug}:${allocatorPath('mimalloc')}:/a.so:/b.so`,
  });
});

test("a huge-page setting joins the user's own, once", () => {
  const once = allocatorEnvironment('glibc-thp', { inherited: { GLIBC_TUNABLES: 'glibc.malloc.check=0' } });
  expect(once).toEqual({ GLIBC_TUNABLES: 'glibc.malloc.check=0:glibc.malloc.hugetlb=1' });
  expect(allocatorEnvironment('glibc-thp', { inherited: once })).toEqual(once);
});

test("a setting of several entries joins the user's own, once", (context) => {
  need(context, isInstalled('jemalloc'), 'jemalloc');
  const once = allocatorEnvironment('jemalloc-lean', { inherited: { MALLOC_CONF: 'narenas:1' } });
  expect(once.MALLOC_CONF).toBe('narenas:1,background_thread:true,dirty_decay_ms:1000');
  expect(allocatorEnvironment('jemalloc-lean', { inherited: once })).toEqual(once);
});

test('wrong names are refused with the right ones', () => {
  expect(() => allocatorEnvironment('hoard')).toThrow(/expected glibc, jemalloc.*received "hoard"/);
  expect(() => allocatorEnvironment('brug', { base: 'brug' })).toThrow(/base: expected one of glibc/);
  expect(() => allocatorEnvironment('mremap', { base: 'glibc' })).toThrow(/takes no base/);
  expect(() => allocatorPath('glibc')).toThrow(UsageError);
});

test('a path must be a library that allocates', () => {
  const directory = scratch();
  writeFileSync(join(directory, 'text.so'), 'not a library');
  expect(() => allocatorPath(join(directory, 'absent.so'))).toThrow(/does not exist/);
  expect(() => allocatorPath(join(directory, 'text.so'))).toThrow(/not an x86_64 shared library/);
  expect(() => allocatorPath(directory)).toThrow(/not an x86_64 shared library/);
  expect(() => allocatorPath(builtFile('heapsmith.node'))).toThrow(/not an allocator/);
});

test("a user's own copy of a peer is preferred", () => {
  vi.stubEnv('HEAPSMITH_TCMALLOC', builtFile('libmremap.so'));
  expect(realpathSync(allocatorPath('tcmalloc'))).toBe(realpathSync(builtFile('libmremap.so')));
  vi.stubEnv('HEAPSMITH_TCMALLOC', '/absent.so');
  expect(() => allocatorPath('tcmalloc')).toThrow(/HEAPSMITH_TCMALLOC must be/);
});

test('a link for an awkward path is never made where others can write', () => {
  const directory = scratch();
  const library = join(directory, 'a b.so');
  copyFileSync(brug, library);
  mkdirSync(join(directory, 'heapsmith'));
  chmodSync(join(directory, 'heapsmith'), 0o777);
  vi.stubEnv('XDG_CACHE_HOME', directory);
  vi.stubEnv('TMPDIR', directory);
  const link = allocatorPath(library);
  expect(link.startsWith(join(directory, `heapsmith-${process.getuid()}`))).toBe(true);
  expect(realpathSync(link)).toBe(library);
});
