import type { HeapUsage, NativeHeap } from '../addon/heaps.js';
import { addon } from '../addon.js';
import { Block, type BlockHome, checkSize, noMemory } from './block.js';

export interface HeapOptions {
  /** False leaves new bytes as the allocator had them: faster, but they may hold old data. */
  zeroed?: boolean | undefined;
}

export interface HeapStats extends HeapUsage {
  allocations: number;
  resizes: number;
  /** Resizes that gave a new address. */
  moves: number;
  /** By `free`, not by the collector. */
  frees: number;
  /** In all of the process's blocks, where this heap is the Anvil that Node runs under. */
  processLiveBytes?: number;
}

/** An allocator inside this process. It lasts for as long as it or any of its blocks can be reached. */
export class Heap implements Disposable {
  readonly name: string;
  readonly #home: BlockHome;

  /** @internal Use `openHeap`. */
  constructor(
    name: string,
    native: NativeHeap,
    { zeroed }: HeapOptions,
    ownerOf = (_address: number): string => name,
  ) {
    this.name = name;
    this.#home = {
      native,
      zeroed: zeroed !== false,
      ownerOf,
      counts: { allocations: 0, resizes: 0, moves: 0, frees: 0 },
    };
  }

  /** Throws a `RangeError` for a size that is not possible, or that there is no memory for. */
  alloc(size: number): Block {
    const lease = addon().allocate(this.#home.native, checkSize('size', size), this.#home.zeroed);
    if (!lease) throw noMemory(size);
    this.#home.counts.allocations += 1;
    return new Block(this.#home, lease);
  }

  stats(): HeapStats {
    return { ...addon().usage(this.#home.native), ...this.#home.counts };
  }

  /** Gives idle memory back to the system. */
  trim(): void {
    addon().trim(this.#home.native);
  }

  /** Trims, because the collector cannot see what an idle heap holds. Live blocks stay valid. */
  [Symbol.dispose](): void {
    this.trim();
  }
}
