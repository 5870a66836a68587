// Node frees native memory that has been left to the collector only when the event loop turns. This counts
// such memory, so that a long synchronous loop can change to ordinary memory before it runs out.

import { MiB } from '../units.js';

/** About what V8 lets ordinary buffers pile up to between collections. */
const MOST_BACKLOG = 64 * MiB;
/** What Node and the addon keep for each block, besides its bytes. */
const RECORD_BYTES = 512;

let backlog = 0;

export function addToBacklog(size: number): void {
  if (backlog === 0) {
    setImmediate(() => {
      backlog = 0;
    }).unref();
  }
  backlog += size + RECORD_BYTES;
}

/** Whether `size` more bytes had better not join it. A large buffer or two in a row are no pile yet. */
export function backlogIsFull(size: number): boolean {
  return backlog > Math.max(MOST_BACKLOG, 2 * size);
}
