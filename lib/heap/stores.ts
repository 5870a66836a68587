import { markAsUntransferable } from 'node:worker_threads';
import { addon } from '../addon.js';
import { GiB } from '../units.js';
import { MAX_BLOCK_SIZE, noMemory } from './block.js';
import type { Heap } from './heap.js';

/** The memory of a `GrowableBuffer`. A store that is dropped is collected with its last view. */
export interface Store {
  readonly bytes: Uint8Array<ArrayBuffer>;
  /** Whether the collector can take it back only when the event loop turns. */
  readonly native: boolean;
  /** False, with nothing changed, if it cannot grow; with `viewed`, if that would disturb earlier views. */
  grow(size: number, viewed: boolean): boolean;
  /** Requires that no view of it has been given out. */
  free(): void;
}

/** A reservation has room to grow to this, or by this factor. Addresses are cheap: there are 128 TiB. */
const LEAST_RESERVED = 4 * GiB;
const RESERVED_FACTOR = 16;

/** A block of a heap, which may move as it grows. */
export function blockStore(heap: Heap, size: number): Store {
  const block = heap.alloc(size);
  const store = {
    bytes: block.bytes,
    native: true,
    grow(size: number, viewed: boolean): boolean {
      if (!viewed) store.bytes = block.resize(size);
      return !viewed;
    },
    free: (): void => block.free(),
  };
  return store;
}

/** Addresses of its own, in which it grows without moving. Undefined if the system refuses. */
export function reservedStore(size: number): Store | undefined {
  const reservation = addon().reserve(
    Math.min(Math.max(LEAST_RESERVED, RESERVED_FACTOR * size), MAX_BLOCK_SIZE),
  );
  if (!reservation) return undefined;
  const store = {
    bytes: new Uint8Array(0),
    native: true,
    grow(size: number): boolean {
      const buffer = addon().commit(reservation, size);
      if (buffer) store.bytes = new Uint8Array(buffer);
      return buffer !== undefined;
    },
    free: (): void => addon().release(reservation),
  };
  return store.grow(size) ? store : undefined;
}

/** An ordinary `ArrayBuffer`, which cannot grow, but which the collector can take back at any time. */
export function ordinaryStore(size: number): Store {
  let buffer: ArrayBuffer;
  try {
    buffer = new ArrayBuffer(size);
  } catch {
    throw noMemory(size);
  }
  // As native memory is: `postMessage` must not take it from under the buffer.
  markAsUntransferable(buffer);
  return { bytes: new Uint8Array(buffer), native: false, grow: () => false, free: () => {} };
}
