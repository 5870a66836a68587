import { constants } from 'node:buffer';
import type { Lease, NativeHeap } from '../addon/heaps.js';
import { addon } from '../addon.js';
import { HeapsmithError } from '../errors.js';

/** The longest `Uint8Array`, and no more than an address space holds. */
export const MAX_BLOCK_SIZE: number = Math.min(constants.MAX_LENGTH, 2 ** 46);

export function checkSize(what: string, size: number, most: number = MAX_BLOCK_SIZE): number {
  if (typeof size !== 'number') throw new TypeError(`${what}: expected a number, received ${typeof size}`);
  if (!Number.isInteger(size) || size < 0 || size > most) {
    throw new RangeError(`${what}: expected a whole number from 0 to ${most}, received ${size}`);
  }
  return size;
}

export function noMemory(size: number): RangeError {
  return new RangeError(`there is no memory for a block of ${size} bytes`);
}

/** What a block needs of its heap. */
export interface BlockHome {
  readonly native: NativeHeap;
  readonly zeroed: boolean;
  readonly counts: { allocations: number; resizes: number; moves: number; frees: number };
  ownerOf(address: number): string;
}

const EMPTY = new Uint8Array(0);

/**
 * Native memory, seen without a copy. Resizing or freeing it empties every earlier view. If it is never
 * freed, the collector frees it once neither it nor any view of it can be reached.
 */
export class Block implements Disposable {
  readonly #home: BlockHome;
  #lease: Lease | undefined;
  #bytes: Uint8Array<ArrayBuffer>;
  #holds = 0;
  #freed = false;

  /** @internal Use `heap.alloc`. */
  constructor(home: BlockHome, lease: Lease) {
    this.#home = home;
    this.#lease = lease;
    this.#bytes = new Uint8Array(lease[0]);
  }

  /** Empty once the block is freed. */
  get bytes(): Uint8Array<ArrayBuffer> {
    return this.#bytes;
  }

  get size(): number {
    return this.#bytes.length;
  }

  get freed(): boolean {
    return this.#freed;
  }

  /** The allocator that holds it now, which a Brug heap may change on `resize`. */
  get allocator(): string {
    return this.#home.ownerOf(this.#live()[1]);
  }

  /** Keeps the contents as far as they fit, and gives the new `bytes`. If it throws, nothing has changed. */
  resize(size: number): Uint8Array<ArrayBuffer> {
    checkSize('size', size);
    const [buffer, address] = this.#live();
    if (this.#holds > 0)
      throw new HeapsmithError('the block is held, so it cannot be resized; await hold() first');
    const lease = addon().resize(this.#home.native, buffer, address, size, this.#home.zeroed);
    if (lease === null)
      throw new HeapsmithError(
        "the block's memory has been transferred to another ArrayBuffer; transfer a copy instead",
      );
    if (!lease) throw noMemory(size);
    this.#home.counts.resizes += 1;
    if (lease[1] !== address) this.#home.counts.moves += 1;
    this.#lease = lease;
    this.#bytes = new Uint8Array(lease[0]);
    return this.#bytes;
  }

  /**
   * The safe way to hand `bytes` to asynchronous I/O, which keeps the address and does not notice a view
   * being emptied. Until `work` settles, `resize` throws and `free` waits.
   */
  async hold<Value>(work: (bytes: Uint8Array<ArrayBuffer>) => Value | PromiseLike<Value>): Promise<Value> {
    this.#live();
    this.#holds += 1;
    try {
      return await work(this.#bytes);
    } finally {
      this.#holds -= 1;
      if (this.#freed) this.free();
    }
  }

  /** A second call does nothing. */
  free(): void {
    this.#freed = true;
    if (!this.#lease || this.#holds > 0) return;
    addon().free(this.#home.native, ...this.#lease);
    this.#home.counts.frees += 1;
    this.#lease = undefined;
    this.#bytes = EMPTY;
  }

  [Symbol.dispose](): void {
    this.free();
  }

  #live(): Lease {
    if (!this.#lease || this.#freed) throw new HeapsmithError('the block has been freed; allocate a new one');
    return this.#lease;
  }
}
