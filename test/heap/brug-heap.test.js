import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openHeap } from '../../lib/index.js';
import { fixture, needPeers, scratch } from '../support/helpers.js';

const stored = readFileSync(fixture('brug-profile-v1.txt'), 'utf8');

function profileWith(contents) {
  const file = join(scratch(), 'profile');
  writeFileSync(file, contents);
  return file;
}

function warnings() {
  const spy = vi.spyOn(process, 'emitWarning').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
  return () => spy.mock.calls.map(([message]) => message).join('\n');
}

/** The allocator of most blocks of a size. The rest may fall in a trial, which comes when enough time has passed. */
function usualAllocator(heap, size, blocks) {
  const owners = Array.from({ length: blocks }, () => heap.alloc(size).allocator);
  return owners.find((owner) => owners.filter((each) => each === owner).length > blocks / 2);
}

/** Over twice the calls of one trial. */
const MANY = 2100;

test('a block moves between allocators as the template and the mode say', (context) => {
  needPeers(context);
  const heap = openHeap('brug', { template: ' 64k- : MREMAP, 0-4K:mimalloc,4KiB-64K:tcmalloc ' });
  const block = heap.alloc(4096);
  block.bytes.fill(7);
  const after = (size) => block.resize(size) && block.allocator;
  expect([block.allocator, after(4097), after(65537), after(10)]).toEqual([
    'mimalloc',
    'tcmalloc',
    'mremap',
    'mimalloc',
  ]);
  heap.setMode('glibc');
  expect([heap.mode, block.allocator, after(11)]).toEqual(['glibc', 'mimalloc', 'glibc']);
  expect([...block.bytes]).toEqual([...Array(10).fill(7), 0]);
});

test.for([
  ['0-4K:glibc,8K-:mremap', /"8K-:mremap": there is a gap before/],
  ['1-:glibc', /"1-:glibc": there is a gap before/],
  ['0-4K:glibc', /"0-4K:glibc": there is a gap after/],
  ['0-8K:glibc,4K-:mremap', /"4K-:mremap": it overlaps/],
  ['0-:hoard', /"0-:hoard": expected the allocator/],
  ['0-:auto', /"0-:auto": expected the allocator/],
  ['8K-4K:glibc', /"8K-4K:glibc": expected FROM-TO/],
  ['0-1:glibc,'.repeat(17), /at most 16/],
])('the template %s is refused, and the old one stands', ([template, message]) => {
  const heap = openHeap('brug', { template: '0-:mremap' });
  expect(() => heap.setTemplate(template)).toThrow(message);
  expect(heap.alloc(1).allocator).toBe('mremap');
});

test('the preset template does without jemalloc where that cannot load, and says so', (context) => {
  needPeers(context);
  const said = warnings();
  const heap = openHeap('brug-template');
  expect([1, 65536, 65537].map((size) => heap.alloc(size).allocator)).toEqual(['glibc', 'glibc', 'mremap']);
  expect(said()).toMatch(/without jemalloc.*GLIBC_TUNABLES/);
});

test.for([
  ['as it was written', stored],
  [
    'with a BOM, CRLF, tabs, capitals and blank lines',
    `\ufeff\r\n${stored.toUpperCase().replaceAll('\n', ' \r\n\r\n').replace(' 14', '\t 14')}`,
  ],
  ['in UTF-16', Buffer.from(`\ufeff${stored}`, 'utf16le')],
])('a format 1 profile opens whole %s, and is followed', ([, contents]) => {
  warnings();
  const heap = openHeap('brug-auto', { profile: profileWith(contents) });
  expect(heap.table()[0]).toEqual({
    size: 64,
    allocator: 'glibc',
    nanoseconds: 14,
    samples: 37,
    chosen: true,
  });
  const saved = profileWith('');
  heap.saveProfile(saved);
  expect(readFileSync(saved, 'utf8')).toBe(stored);
  expect(usualAllocator(heap, 50, MANY)).toBe('glibc');
});

test('a format 2 profile opens whole, and is followed', () => {
  const heap = openHeap('brug-auto', { profile: fixture('brug-profile-v2.txt') });
  const saved = profileWith('');
  heap.saveProfile(saved);
  expect(readFileSync(saved, 'utf8')).toBe(readFileSync(fixture('brug-profile-v2.txt'), 'utf8'));
  expect([usualAllocator(heap, 50, MANY), usualAllocator(heap, 1 << 20, 9)]).toEqual(['anvil', 'mremap']);
});

test.for([
  [stored.replace('profile 1', 'profile 3'), /later release/],
  [stored.replace('end\n', ''), /cut short/],
  [stored.replace('64 mimalloc', '65 mimalloc'), /line 3/],
  ['{}', /does not start with/],
  [' '.repeat(70000), /64 KiB/],
])('a damaged profile is refused, or gives a cold start', ([contents, message]) => {
  const said = warnings();
  const heap = openHeap('brug', { mode: 'plain', profile: profileWith(contents) });
  expect(said()).toMatch(message);
  expect(() => heap.loadProfile(profileWith(contents))).toThrow(message);
  expect(heap.table()).toEqual([]);
});

test('the monitor tells the life of each object, and nothing while it is off', () => {
  const heap = openHeap('brug', { hugePages: false });
  const grow = () => {
    const block = heap.alloc(4096);
    while (block.size < 16 << 20) block.resize(2 * block.size);
    return block;
  };
  grow();
  expect(heap.objects()).toEqual([]);
  const before = heap.stats().brug;
  heap.setMonitor(true);
  const block = grow();
  const [life] = heap.objects();
  expect(life).toMatchObject({ reallocations: 12, peakSize: 16 << 20, allocator: 'mremap', live: true });
  expect(life.remaps).toBe(heap.stats().brug.remaps - before.remaps);
  expect(life.remaps).toBeGreaterThan(0);
  expect(life.bytesCopied).toBeGreaterThanOrEqual(128 << 10);
  expect(life.bytesCopied).toBeLessThan(1 << 20);
  block.free();
  expect(heap.objects()).toEqual([{ ...life, live: false }]);
});
