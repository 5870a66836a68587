import { constants } from 'node:buffer';
import { open } from 'node:fs/promises';
import { describe, expect, test } from 'vitest';
import { catalogue, openHeap, UsageError } from '../../lib/index.js';
import { inNode, native, needNativeTests, needPeers, needTool } from '../support/helpers.js';

const inProcess = catalogue
  .filter(({ kind }) => !['huge-pages', 'lean'].includes(kind))
  .map(({ name }) => name);

test.for(inProcess)('%s follows a model, and never shows stale bytes', (name, context) => {
  needPeers(context);
  const stats = inNode(
    ({ openHeap }, name) => {
      const heap = openHeap(name);
      const slots = [];
      let state = 1;
      const random = (bound) => {
        state = (state * 48271) % 2147483647;
        return state % bound;
      };
      for (let step = 0; step < 400; step++) {
        const [index, size] = [random(8), random(2 ** random(24))];
        if (random(3) === 0) slots[index]?.block.free();
        const old = slots[index]?.block.freed === false ? slots[index] : undefined;
        const expected = Buffer.alloc(size).fill(old?.value ?? 0, 0, Math.min(size, old?.block.size ?? 0));
        const block = old?.block ?? heap.alloc(size);
        if (old) block.resize(size);
        if (!expected.equals(block.bytes)) throw new Error(`step ${step}: wrong contents`);
        slots[index] = { block, value: 1 + random(255) };
        block.bytes.fill(slots[index].value);
      }
      for (const { block } of slots) block.free();
      heap.trim();
      return heap.stats();
    },
    [name],
    { GLIBC_TUNABLES: 'glibc.rtld.optional_static_tls=4096' },
  );
  expect(stats).toMatchObject({ liveBlocks: 0, liveBytes: 0, frees: stats.allocations });
  expect(stats.allocations + stats.resizes).toBe(400);
});

test.for([
  ['anvil', 1 << 20, 16],
  ['brug', 1 << 20, 16],
  ['customnew', 128, 16384],
  ['linked-pool', 1024, 2048],
  ['bit-pool', 1024, 2048],
])('%s tells what is live, kept and returned', ([name, size, count]) => {
  const [full, freed, trimmed] = inNode(
    ({ openHeap }, name, size, count) => {
      const heap = openHeap(name);
      const blocks = Array.from({ length: count }, () => {
        const block = heap.alloc(size);
        block.bytes.fill(1);
        return block;
      });
      const full = heap.stats();
      for (const block of blocks) block.free();
      const freed = heap.stats();
      heap.trim();
      return [full, freed, heap.stats()];
    },
    [name, size, count],
  );
  const most = 0.9 * size * count;
  expect(full.liveBytes).toBe(size * count);
  expect(freed.keptBytes - full.keptBytes).toBeGreaterThan(most);
  expect(trimmed.keptBytes).toBeLessThan(size * count - most);
  expect(trimmed.returnedBytes - freed.returnedBytes).toBeGreaterThan(most);
});

test('a heap that cannot tell what it keeps does not say 0', () => {
  expect(openHeap('glibc').stats()).not.toHaveProperty('keptBytes');
});

test('what cannot serve in-process says what to do', (context) => {
  needNativeTests(context);
  needPeers(context);
  expect(() => openHeap('jemalloc')).toThrow(/GLIBC_TUNABLES=glibc.rtld.optional_static_tls=4096/);
  expect(() => openHeap(native('lib-forgetful.so'))).toThrow(/lacks a function/);
  expect(() => openHeap('glibc-thp')).toThrow(/heapsmith run --allocator glibc-thp/);
  expect(() => openHeap('glibc-lean')).toThrow(/--allocator glibc-lean` and open glibc$/);
  expect(() => openHeap('brug', { monitor: 'no' })).toThrow(/monitor: expected the type boolean/);
  expect(() => openHeap('lea', { mode: 'auto' })).toThrow(UsageError);
  expect(() => openHeap('brug', { switchPoint: 1 })).toThrow(/switchPoint: expected/);
});

describe('a block', () => {
  test('empties its old views, and a second free is harmless', () => {
    const block = openHeap('brug').alloc(100);
    const [first, part] = [block.bytes, block.bytes.subarray(10)];
    const second = block.resize(101);
    expect([first.length, part.length, second.length]).toEqual([0, 0, 101]);
    block[Symbol.dispose]();
    block.free();
    expect([second.length, block.size, block.freed]).toEqual([0, 0, true]);
    expect(() => block.resize(1)).toThrow(/has been freed/);
  });

  test.for([-1, 1.5, Number.NaN, Infinity, constants.MAX_LENGTH + 1])(
    'refuses the size %d and stays as it was',
    (size) => {
      const heap = openHeap('brug');
      const block = heap.alloc(3);
      const bytes = block.bytes.fill(7);
      expect(() => heap.alloc(size)).toThrow(RangeError);
      expect(() => block.resize(size)).toThrow(RangeError);
      expect([...bytes]).toEqual([7, 7, 7]);
    },
  );

  test('survives a resize that there is no memory for', (context) => {
    needTool(context, 'prlimit');
    const outcome = inNode(({ openHeap }) => {
      const block = openHeap('brug').alloc(1 << 20);
      const bytes = block.bytes.fill(7);
      process
        .getBuiltinModule('child_process')
        .execFileSync('prlimit', [`--pid=${process.pid}`, `--data=${2 ** 30}`]);
      try {
        return block.resize(2 ** 31).length;
      } catch (error) {
        return [error.name, bytes.at(-1)];
      }
    });
    expect(outcome).toEqual(['RangeError', 7]);
  });

  test('is copied by structured cloning, even when asked to transfer', () => {
    const block = openHeap('brug').alloc(4);
    const copy = structuredClone(block.bytes.fill(7));
    let transferred = copy;
    try {
      transferred = structuredClone(block.bytes, { transfer: [block.bytes.buffer] });
    } catch (error) {
      expect(error.name).toBe('DataCloneError');
    }
    block.free();
    openHeap('brug').alloc(4).bytes.fill(9);
    expect([...copy, ...transferred]).toEqual(Array(8).fill(7));
  });

  test('is held in place during asynchronous I/O', async () => {
    const heap = openHeap('brug');
    const block = heap.alloc(1 << 20);
    const file = await open('/dev/zero');
    const reading = block.hold((bytes) => file.read(bytes));
    expect(() => block.resize(1)).toThrow(/is held/);
    block.free();
    expect(heap.stats().liveBlocks).toBe(1);
    expect((await reading).bytesRead).toBe(1 << 20);
    expect(heap.stats().liveBlocks).toBe(0);
    await file.close();
  });
});

describe('the collector', () => {
  test('is not needed to bound 10,000 freed blocks of 1 MiB', () => {
    const growth = inNode(({ openHeap }) => {
      const [heap, before] = [openHeap('brug'), process.memoryUsage.rss()];
      for (let round = 0; round < 10_000; round++) {
        const block = heap.alloc(1 << 20);
        block.bytes.fill(1);
        block.free();
      }
      return process.memoryUsage.rss() - before;
    });
    expect(growth).toBeLessThan(64 << 20);
  });

  test('knows of a block, frees it with its last view, and spares one that reuses an address', () => {
    const seen = inNode(async ({ openHeap }) => {
      const collect = async () => {
        for (let round = 0; round < 3; round++) await new Promise((done) => setTimeout(done, 5, gc()));
      };
      const heap = openHeap('lea');
      const before = process.memoryUsage().external;
      let view = heap.alloc(50 << 20).bytes.subarray(1, 2);
      const external = process.memoryUsage().external - before;
      heap.alloc(64).free();
      const reuser = heap.alloc(64);
      reuser.bytes.fill(7);
      await collect();
      const whileViewed = heap.stats().liveBlocks + view.length;
      view = undefined;
      await collect();
      heap.alloc(64).bytes.fill(9);
      return {
        mebibytes: Math.round(external / 2 ** 20),
        whileViewed,
        after: heap.stats().liveBlocks,
        kept: reuser.bytes[0],
      };
    });
    expect(seen).toEqual({ mebibytes: 50, whileViewed: 3, after: 2, kept: 7 });
  });

  test('frees the blocks of terminated workers, which alone had loaded the addon', () => {
    const growth = inNode(
      async (_, entry) => {
        const { Worker } = process.getBuiltinModule('worker_threads');
        const work = `const heap = require(${JSON.stringify(entry)}).openHeap('brug');
        globalThis.held = heap.alloc(32 << 20).bytes.fill(1);
        require('worker_threads').parentPort.postMessage(0);
        for (;;) { const block = heap.alloc(100); block.resize(200); block.free(); }`;
        let settled = 0;
        for (let round = 0; round < 8; round++) {
          const worker = new Worker(work, { eval: true, execArgv: [] });
          await new Promise((done, fail) => worker.once('message', done).once('error', fail));
          await worker.terminate();
          if (round === 1) settled = process.memoryUsage.rss();
        }
        return process.memoryUsage.rss() - settled;
      },
      [new URL('../../dist/lib/index.js', import.meta.url).pathname],
    );
    expect(growth).toBeLessThan(64 << 20);
  });
});
