import { addon } from '../addon.js';
import { KiB, MiB } from '../units.js';
import { addToBacklog, backlogIsFull } from './backlog.js';
import type { Heap } from './heap.js';
import { openHeap } from './open-heap.js';
import { blockStore, ordinaryStore, reservedStore, type Store } from './stores.js';

/** A huge page. Below it copying is cheap, and a reservation would waste memory. */
const SMALLEST_RESERVED = 2 * MiB;

/** Spares 64 page faults at a time, and is still in the processor's cache when it is written. */
const POPULATED_AHEAD = 256 * KiB;

const NO_STORE = ordinaryStore(0);

let sharedHeap: Heap | undefined;

function shared(): Heap {
  sharedHeap ??= openHeap('brug');
  return sharedHeap;
}

/**
 * Chooses where a `GrowableBuffer` keeps its bytes. Nothing tells when I/O has finished with a view, so a
 * store that has been viewed is never moved, reused or freed: it grows in place, or is left to the collector.
 */
export class Storage {
  readonly #heap: Heap;
  #store: Store;
  #viewed = false;
  #populated = 0;

  constructor(heap: Heap | undefined, size: number) {
    this.#heap = heap ?? shared();
    this.#store = blockStore(this.#heap, size);
  }

  /** The whole capacity, for use at once. It must not be given out. */
  get bytes(): Uint8Array<ArrayBuffer> {
    return this.#store.bytes;
  }

  /** The same, to give out. */
  lend(used: number): Uint8Array<ArrayBuffer> {
    if (!this.#viewed && this.#store.native && backlogIsFull(this.bytes.length))
      this.#moveTo(ordinaryStore(this.bytes.length), used);
    this.#viewed = true;
    return this.bytes;
  }

  /** The bytes from `start` to `end` are about to be written, and those after them probably soon. */
  expect(start: number, end: number): void {
    if (end <= Math.max(this.#populated, SMALLEST_RESERVED)) return;
    const from = Math.max(start, this.#populated);
    this.#populated = Math.min(end + POPULATED_AHEAD, this.bytes.length);
    addon().populate(this.bytes.subarray(from, this.#populated));
  }

  /** Keeps the first `used` bytes. If it throws, nothing has changed. */
  grow(size: number, used: number): void {
    if (this.#store.grow(size, this.#viewed)) return;
    // This takes a copy, so make it the last; but a heap that the user chose is not passed over.
    const reserves = this.#heap === sharedHeap && size >= SMALLEST_RESERVED && !backlogIsFull(size);
    this.#moveTo((reserves ? reservedStore(size) : undefined) ?? this.#newStore(size), used);
  }

  /** Makes all of `bytes` fit to be overwritten. */
  recycle(): void {
    if (!this.#viewed) return;
    const store = this.#newStore(this.bytes.length);
    this.free();
    this.#store = store;
  }

  free(): void {
    if (this.#viewed && this.#store.native) addToBacklog(this.bytes.length);
    this.#moveTo(NO_STORE, 0);
  }

  #newStore(size: number): Store {
    try {
      if (!backlogIsFull(size)) return blockStore(this.#heap, size);
    } catch (error) {
      // A heap of fixed size may be full of stores that wait for the collector.
      if (!(error instanceof RangeError)) throw error;
    }
    return ordinaryStore(size);
  }

  #moveTo(store: Store, used: number): void {
    if (used > 0) store.bytes.set(this.bytes.subarray(0, used));
    if (!this.#viewed) this.#store.free();
    this.#store = store;
    this.#viewed = false;
    this.#populated = 0;
  }
}
