import { Readable, Writable } from 'node:stream';
import { HeapsmithError } from '../errors.js';
import { anyNumber, anyObject, checkOptions } from '../options.js';
import { checkSize, MAX_BLOCK_SIZE } from './block.js';
import type { Heap } from './heap.js';
import { Storage } from './storage.js';

export const GROWABLE_OPTIONS = { heap: anyObject, capacity: anyNumber };

export interface GrowableBufferOptions {
  /** By default, a Brug heap that all such buffers of this thread share. */
  heap?: Heap | undefined;
  capacity?: number | undefined;
}

export interface TypedArrayConstructor<View> {
  readonly BYTES_PER_ELEMENT: number;
  new (buffer: ArrayBuffer, byteOffset: number, length: number): View;
}

const FIRST_CAPACITY = 4096;
/** As much as a file's stream reads at a time. */
const CHUNK_SIZE = 64 * 1024;

function bytesOf(data: ArrayBufferView | string): Uint8Array {
  if (typeof data === 'string') return Buffer.from(data);
  if (ArrayBuffer.isView(data)) return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  throw new TypeError(`data: expected a typed array, a DataView or a string, received ${typeof data}`);
}

function* chunksOf(bytes: Uint8Array): Generator<Uint8Array> {
  for (let start = 0; start < bytes.length; start += CHUNK_SIZE)
    yield bytes.subarray(start, start + CHUNK_SIZE);
}

/**
 * Bytes that grow at the end. Capacity doubles, so an append seldom calls native code; and over Brug a
 * large buffer grows without a copy. A view keeps its bytes whatever the buffer does next, so it can be
 * handed to asynchronous I/O.
 */
export class GrowableBuffer implements Disposable {
  readonly #storage: Storage;
  #length = 0;
  #freed = false;

  constructor(options: GrowableBufferOptions = {}) {
    checkOptions(options, GROWABLE_OPTIONS);
    this.#storage = new Storage(options.heap, checkSize('capacity', options.capacity ?? FIRST_CAPACITY));
  }

  get length(): number {
    return this.#length;
  }

  get capacity(): number {
    return this.#storage.bytes.length;
  }

  /** The contents so far, without a copy. Writes to it reach the buffer until that grows or is cleared. */
  get bytes(): Uint8Array<ArrayBuffer> {
    return this.#storage.lend(this.#intactLength()).subarray(0, this.#length);
  }

  /** The same as whole elements of a typed array, such as `view(Float64Array)`. */
  view<View>(Type: TypedArrayConstructor<View>): View {
    if (!Type?.BYTES_PER_ELEMENT)
      throw new TypeError('Type: expected the class of a typed array, such as Float64Array');
    return new Type(this.bytes.buffer, 0, Math.floor(this.#length / Type.BYTES_PER_ELEMENT));
  }

  /** A copy of just the contents, which `postMessage` can transfer to a worker. */
  toArrayBuffer(): ArrayBuffer {
    this.#checkLive();
    return this.#storage.bytes.slice(0, this.#intactLength()).buffer;
  }

  /** A copy of the contents. */
  toBuffer(): Buffer<ArrayBuffer> {
    return Buffer.from(this.toArrayBuffer());
  }

  /** Appends the bytes of a view, or a string as UTF-8. If it throws, nothing has changed. */
  append(data: ArrayBufferView | string): this {
    const bytes = data instanceof Uint8Array ? data : bytesOf(data);
    const length = this.#length + bytes.length;
    if (length > this.capacity || this.#freed) this.reserve(length);
    this.#storage.expect(this.#length, length);
    this.#storage.bytes.set(bytes, this.#length);
    this.#length = length;
    return this;
  }

  /** Makes the capacity at least `capacity`, so that the buffer does not grow until the length passes it. */
  reserve(capacity: number): void {
    this.#checkLive();
    if (checkSize('capacity', capacity) <= this.capacity) return;
    const used = this.#intactLength();
    const doubled = Math.min(2 * this.capacity, MAX_BLOCK_SIZE);
    try {
      this.#storage.grow(Math.max(capacity, doubled), used);
    } catch (error) {
      if (!(error instanceof RangeError) || doubled <= capacity) throw error;
      this.#storage.grow(capacity, used);
    }
  }

  /** Starts again, and keeps the capacity. */
  clear(): void {
    if (this.#length > 0) this.#storage.recycle();
    this.#length = 0;
  }

  /** A stream of what has been appended so far, without a copy. */
  readable(): Readable {
    this.#checkLive();
    return Readable.from(chunksOf(this.bytes), { objectMode: false });
  }

  /** A stream that appends what is written to it, for `pipeline`; `Writable.toWeb` makes it a web stream. */
  writable(): Writable {
    return new Writable({
      write: (chunk: Buffer, _encoding, done): void => {
        let failure: Error | undefined;
        try {
          this.append(chunk);
        } catch (error) {
          failure = error as Error;
        }
        done(failure);
      },
    });
  }

  /** Calls `work(bytes)`, for code that also takes blocks. A buffer's views need no holding. */
  async hold<Value>(work: (bytes: Uint8Array<ArrayBuffer>) => Value | PromiseLike<Value>): Promise<Value> {
    this.#checkLive();
    return work(this.bytes);
  }

  /** Memory that has been viewed goes with its last view, and any other now. A second call does nothing. */
  free(): void {
    if (!this.#freed) this.#storage.free();
    this.#freed = true;
    this.#length = 0;
  }

  [Symbol.dispose](): void {
    this.free();
  }

  #checkLive(): void {
    if (this.#freed) throw new HeapsmithError('the buffer has been freed; make a new one');
  }

  /** A web byte stream, for one, takes the memory of a view that it is given. */
  #intactLength(): number {
    if (this.#length > this.capacity)
      throw new HeapsmithError(
        "the buffer's memory has been transferred to another ArrayBuffer; transfer toArrayBuffer() instead",
      );
    return this.#length;
  }
}
