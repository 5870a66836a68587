import { mkdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { expect, test } from 'vitest';
import { GrowableBuffer, openHeap } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import { needPeers, scratch, succeed } from '../support/helpers.js';

const text = (buffer) => Buffer.from(buffer.bytes).toString();

test('appends views and strings, and even itself', () => {
  const buffer = new GrowableBuffer({ capacity: 0 });
  buffer.append('é').append(new DataView(Uint8Array.of(0, 33, 0).buffer, 1, 1));
  buffer.append(buffer.bytes).append(buffer.bytes);
  expect(text(buffer)).toBe('é!é!é!é!');
  expect(() => buffer.append([1])).toThrow(TypeError);
  expect(() => buffer.view(DataView)).toThrow(TypeError);
  expect(() => new GrowableBuffer(1024)).toThrow(/expected an object/);
  buffer.clear();
  expect([...buffer.append(Float64Array.of(1.5, 2)).append('x').view(Float64Array)]).toEqual([1.5, 2]);
  buffer[Symbol.dispose]();
  expect([buffer.length, buffer.bytes.length]).toEqual([0, 0]);
  expect(() => buffer.append('x')).toThrow(/has been freed/);
});

test('grows with few native calls and next to no copying', () => {
  const heap = openHeap('brug');
  const buffer = new GrowableBuffer({ heap });
  const piece = new Uint8Array(1024).fill(1);
  while (buffer.length < 32 << 20) buffer.append(piece);
  expect(heap.stats().resizes).toBe(13);
  expect(heap.stats().brug.bytesCopied).toBeLessThan(2 << 20);
});

test('is a stream sink, and a failure ends the stream', async () => {
  const buffer = new GrowableBuffer();
  await pipeline(Readable.from(['a'.repeat(5000), 'b']), buffer.writable());
  expect(text(buffer)).toBe(`${'a'.repeat(5000)}b`);
  buffer.free();
  await expect(pipeline(Readable.from(['c']), buffer.writable())).rejects.toThrow(/has been freed/);
});

test('the Arrow example shares its memory', () => {
  expect(succeed(['node', join(packageRoot, 'dist/examples/arrow-column.js')]).stdout).toBe(
    '1000000 rows; the last is 499999.5\nthe column shares the buffer: its first is now 42\n',
  );
});

test('the sweep example names the best of each', (context) => {
  needPeers(context);
  const { stdout } = succeed(['node', join(packageRoot, 'dist/examples/sweep.js')]);
  expect(stdout).toMatch(
    /^( +[\d.]+ ms .*\n){3}best switch point: \d+[KM]\n( +[\d.]+ ms .*\n){3}best template: 0-.*\n$/,
  );
});

test('another project gets types and values, from ESM and from CommonJS', () => {
  const cwd = scratch();
  mkdirSync(join(cwd, 'node_modules'));
  symlinkSync(packageRoot, join(cwd, 'node_modules/heapsmith'));
  const program = `import { openHeap } from 'heapsmith';
    using block = openHeap('brug').alloc(3);
    // @ts-expect-error: only Brug's heaps have a table
    openHeap('lea').table;
    console.log(block.bytes.length);`;
  for (const extension of ['mts', 'cts']) writeFileSync(join(cwd, `main.${extension}`), program);
  const tsc = join(packageRoot, 'node_modules/.bin/tsc');
  succeed(
    [tsc, '--strict', '--skipLibCheck', '--module', 'nodenext', '--target', 'es2022', 'main.mts', 'main.cts'],
    { cwd },
  );
  expect(['main.mjs', 'main.cjs'].map((file) => succeed(['node', file], { cwd }).stdout)).toEqual([
    '3\n',
    '3\n',
  ]);
});

test('new bytes are zero where old ones were, and growth on small pages takes one fault for each', () => {
  const heap = openHeap('brug', { hugePages: false });
  const size = 64 << 20;
  const dirty = heap.alloc(size / 4);
  dirty.bytes.fill(7);
  dirty.free();
  const block = heap.alloc(1 << 20);
  const before = process.resourceUsage().minorPageFault;
  block.resize(size).fill(0, size / 2);
  expect(process.resourceUsage().minorPageFault - before).toBeLessThan((0.75 * size) / 4096);
  expect(Buffer.compare(block.bytes, new Uint8Array(size))).toBe(0);
});
