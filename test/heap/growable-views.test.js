import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import * as fs from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { buffer as drain } from 'node:stream/consumers';
import { finished } from 'node:stream/promises';
import { promisify } from 'node:util';
import { Worker } from 'node:worker_threads';
import { createGzip, gunzipSync, gzip } from 'node:zlib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { GrowableBuffer, openHeap } from '../../lib/index.js';
import { inNode, needTool, scratch } from '../support/helpers.js';

const MiB = 1 << 20;

const toFile = (write) => async (bytes, disturb) => {
  const path = join(scratch(), 'file');
  const written = write(path, bytes);
  disturb();
  await written;
  return fs.readFileSync(path);
};

const byDescriptor = (write) =>
  toFile((path, bytes) => {
    const file = fs.openSync(path, 'w');
    return write(file, bytes).finally(() => fs.closeSync(file));
  });

/** Each hands `bytes` over, calls `disturb` before they can have gone, and gives what arrived. */
const sinks = {
  'a file stream': toFile((path, bytes) => finished(fs.createWriteStream(path).end(bytes))),
  'a promise of fs': toFile(fs.promises.writeFile),
  'fs.write': byDescriptor(promisify(fs.write)),
  'fs.writev': byDescriptor((file, bytes) =>
    promisify(fs.writev)(file, [bytes.subarray(0, 9), bytes.subarray(9)]),
  ),
  async 'a corked socket'(bytes, disturb) {
    const path = join(scratch(), 'socket');
    const server = createServer().listen(path);
    onTestFinished(() => server.close());
    const socket = connect(path);
    const [[peer]] = await Promise.all([once(server, 'connection'), once(socket, 'connect')]);
    socket.cork();
    socket.write(bytes);
    disturb();
    socket.end();
    return drain(peer);
  },
  async zlib(bytes, disturb) {
    const packed = [promisify(gzip)(bytes, { level: 0 }), drain(createGzip({ level: 0 }).end(bytes))];
    disturb();
    const [first, second] = (await Promise.all(packed)).map((each) => gunzipSync(each));
    expect(first.equals(second)).toBe(true);
    return first;
  },
  "a child's stdin"(bytes, disturb) {
    const child = spawn('cat');
    child.stdin.end(bytes);
    disturb();
    return drain(child.stdout);
  },
};

const disturbances = {
  append: (buffer) => buffer.append(Buffer.alloc(4 * buffer.capacity, 1)),
  reserve: (buffer) => buffer.reserve(64 * MiB),
  clear(buffer) {
    buffer.clear();
    buffer.append(Buffer.alloc(buffer.capacity, 1));
  },
  free(buffer) {
    const { capacity } = buffer;
    buffer.free();
    new GrowableBuffer({ capacity }).append(Buffer.alloc(capacity, 1)).free();
  },
};

const contents = randomBytes(2 * MiB);
const buffers = {
  small: () => new GrowableBuffer().append(contents.subarray(0, 100)),
  large: () => new GrowableBuffer().append(contents),
  'of another heap': () => new GrowableBuffer({ heap: openHeap('glibc') }).append(contents),
  'viewed before it grew'() {
    const buffer = buffers.small();
    return buffer.append(contents.subarray(buffer.bytes.length));
  },
};

describe.for(Object.keys(sinks))('bytes that were handed to %s', (sink) => {
  test.for(Object.keys(disturbances))('arrive after %s', async (disturbance) => {
    for (const [kind, make] of Object.entries(buffers)) {
      const buffer = make();
      const expected = contents.subarray(0, buffer.length);
      const arrived = await sinks[sink](buffer.bytes, () => disturbances[disturbance](buffer));
      expect(arrived.equals(expected), kind).toBe(true);
    }
  });
});

test.for(Object.keys(disturbances))('each way to get at the contents outlasts %s', async (disturbance) => {
  const ways = [
    (buffer) => buffer.view(Uint8Array),
    (buffer) => buffer.hold((bytes) => bytes),
    (buffer) => drain(buffer.readable()),
    (buffer) => buffer.toBuffer(),
  ];
  for (const way of ways) {
    const buffer = buffers.large();
    const got = way(buffer);
    disturbances[disturbance](buffer);
    expect(contents.equals(await got), String(way)).toBe(true);
  }
});

test('a view keeps its memory when the buffer has been collected, and no longer', () => {
  const seen = inNode(async ({ GrowableBuffer }) => {
    const collect = async () => {
      for (let round = 0; round < 3; round++) await new Promise((done) => setTimeout(done, 5, gc()));
      return process.memoryUsage.rss();
    };
    const piece = new Uint8Array(1 << 20).fill(7);
    const views = (() => {
      const buffer = new GrowableBuffer();
      return Array.from({ length: 64 }, () => buffer.append(piece).bytes);
    })();
    views.length = 5;
    const held = await collect();
    const intact = views.every((view) => view.at(0) === 7 && view.at(-1) === 7);
    views.length = 0;
    return { intact, released: held - (await collect()) };
  });
  expect(seen.intact).toBe(true);
  expect(seen.released).toBeGreaterThan(48 * MiB);
});

test('a look after every append costs no second copy of a large buffer', () => {
  const growth = inNode(({ GrowableBuffer }) => {
    const [buffer, piece, before] = [new GrowableBuffer(), new Uint8Array(4096), process.memoryUsage.rss()];
    while (buffer.append(piece).bytes.length < 129 << 20);
    return process.memoryUsage.rss() - before;
  });
  expect(growth).toBeLessThan(160 * MiB);
});

test('under a limit on addresses it grows by copying', (context) => {
  needTool(context, 'prlimit');
  const seen = inNode(({ GrowableBuffer }) => {
    process
      .getBuiltinModule('child_process')
      .execFileSync('prlimit', [`--pid=${process.pid}`, `--as=${2 ** 40}`]);
    const buffer = new GrowableBuffer().append(new Uint8Array(4 << 20).fill(7));
    const views = [1, 2, 3].map(() => buffer.append(buffer.bytes).bytes);
    views[2][0] = 9;
    return views.map((view) => [view.length >> 20, view[0], view.at(-1)]);
  });
  expect(seen).toEqual([
    [8, 7, 7],
    [16, 7, 7],
    [32, 9, 7],
  ]);
});

test("a heap of the user's serves every growth, and a full one does not stop it", () => {
  const heap = openHeap('brug');
  const buffer = new GrowableBuffer({ heap });
  while (buffer.append(contents).bytes.length < 8 * MiB);
  expect(heap.stats().allocations).toBe(3);

  const tight = new GrowableBuffer({ heap: openHeap('jeff', { capacity: '3M' }), capacity: 2 * MiB });
  const view = tight.append('old').bytes;
  tight.clear();
  expect([tight.append('new').toBuffer().toString(), Buffer.from(view).toString()]).toEqual(['new', 'old']);
  expect(tight.capacity).toBe(2 * MiB);
});

test.for(['clear', 'free'])('a synchronous loop that views and calls %s stays bounded', (method) => {
  const { growth, wrong } = inNode(
    ({ GrowableBuffer }, method) => {
      const [piece, before] = [new Uint8Array(1 << 20), process.memoryUsage.rss()];
      let [buffer, last, wrong] = [new GrowableBuffer(), [255], 0];
      for (let round = 0; round < 1000; round++) {
        const { bytes } = buffer.append(piece.fill(round));
        if (last.at(-1) !== ((round - 1) & 255)) wrong += 1;
        last = bytes;
        buffer[method]();
        if (method === 'free') buffer = new GrowableBuffer();
      }
      return { growth: process.memoryUsage.rss() - before, wrong };
    },
    [method],
  );
  expect(wrong).toBe(0);
  expect(growth).toBeLessThan(400 * MiB);
});

test('memory that was only copied from is reused and freed at once', () => {
  const heap = openHeap('brug');
  const buffer = new GrowableBuffer({ heap });
  const copy = buffer.append('one').toBuffer();
  buffer.clear();
  buffer.append('two').free();
  expect([copy.toString(), copy.buffer.byteLength]).toEqual(['one', 3]);
  expect(heap.stats()).toMatchObject({ allocations: 1, liveBlocks: 0 });
  for (const method of ['toBuffer', 'toArrayBuffer', 'readable'])
    expect(() => buffer[method]()).toThrow(/has been freed/);
});

test('readable gives bytes in pieces, and ends when there are none', async () => {
  const chunks = [];
  await finished(
    buffers
      .large()
      .readable()
      .on('data', (chunk) => chunks.push(chunk)),
  );
  expect([chunks.length, chunks.every(Buffer.isBuffer)]).toEqual([32, true]);
  expect(await new GrowableBuffer().readable().toArray()).toEqual([]);
});

test('a worker gets just the contents, and the buffer goes on', async () => {
  const buffer = new GrowableBuffer({ capacity: 64 * MiB }).append('abc');
  const worker = new Worker(
    `const { parentPort } = require('worker_threads');
    parentPort.once('message', (contents) => parentPort.postMessage(Buffer.from(contents).toString()));`,
    { eval: true, execArgv: [] },
  );
  const sent = buffer.toArrayBuffer();
  worker.postMessage(sent, [sent]);
  expect([await once(worker, 'message'), sent.byteLength]).toEqual([['abc'], 0]);
  expect(buffer.append('d').toBuffer().toString()).toBe('abcd');
});

test('a web byte stream that takes the memory gets the bytes, and the buffer says so', async () => {
  const buffer = new GrowableBuffer().append('abc');
  const stream = new ReadableStream({ type: 'bytes', start: (source) => source.enqueue(buffer.bytes) });
  for (const use of [() => buffer.append('d'), () => buffer.bytes, () => buffer.toBuffer()])
    expect(use).toThrow(/has been transferred/);
  buffer.free();
  expect(Buffer.from((await stream.getReader().read()).value).toString()).toBe('abc');
});
