import { type CompactingStats, type NativeJeff, REGION_KINDS, type Region } from '../addon/compacting.js';
import { addon } from '../addon.js';
import { JEFF_VARIANTS, type JeffVariant } from '../allocators/catalogue.js';
import { HeapsmithError, invalid } from '../errors.js';
import { anyNumber, checkOptions, flag, text } from '../options.js';
import { checkSize } from './block.js';

const HEAP_OPTIONS = { variant: text, alignment: anyNumber, autoCompact: flag };
const COMPACT_OPTIONS = { budgetMs: anyNumber };

export interface CompactingHeapOptions {
  /** By default `compaction`. */
  variant?: JeffVariant | undefined;
  /** A power of two from 8 to 4096; by default 16. */
  alignment?: number | undefined;
  /** An allocation that would fail compacts first, with no budget. */
  autoCompact?: boolean | undefined;
}

export interface CompactionReport {
  movedBlocks: number;
  movedBytes: number;
  /** False: call again, and it goes on from where it stopped. */
  done: boolean;
}

/** Names a block of one `CompactingHeap`, wherever that moves. */
export class Handle {
  declare private readonly brand: never;
}

interface Entry {
  readonly id: bigint;
  size: number;
  locks: number;
  /** Those of the locks that only `hold` may undo. */
  holds: number;
  view: Uint8Array<ArrayBuffer> | undefined;
}

/** Longer than any compaction, and still a whole number of nanoseconds. */
const MOST_BUDGET_MS = 1e9;

/** Jeff: a heap of fixed size whose unlocked blocks move together, so that free memory does not fragment. */
export class CompactingHeap implements Disposable {
  #native: NativeJeff | undefined;
  readonly #entries = new WeakMap<Handle, Entry>();
  readonly #locked = new Set<Entry>();

  constructor(capacity: number, options: CompactingHeapOptions = {}) {
    checkOptions(options, HEAP_OPTIONS);
    const { variant = 'compaction', alignment = 16, autoCompact = false } = options;
    if (!JEFF_VARIANTS.includes(variant))
      throw invalid('variant', `one of ${JEFF_VARIANTS.join(', ')}`, variant);
    if (!(alignment >= 8 && alignment <= 4096 && Number.isInteger(Math.log2(alignment))))
      throw new RangeError(`alignment: expected a power of two from 8 to 4096, received ${alignment}`);
    checkSize('capacity', capacity, Number.MAX_SAFE_INTEGER);
    this.#native = new (addon().Jeff)(capacity, JEFF_VARIANTS.indexOf(variant), alignment, autoCompact);
  }

  /** A block of zeroes, or null when nothing fits. It lives until it is freed, even if its handle is lost. */
  alloc(size: number): Handle | null {
    const id = this.#open().allocate(checkSize('size', size));
    if (id === 0n) return null;
    const handle = new Handle();
    this.#entries.set(handle, { id, size, locks: 0, holds: 0, view: undefined });
    return handle;
  }

  /** Keeps the contents as far as they fit. False, with the block as it was, when there is no room. */
  resize(handle: Handle, size: number): boolean {
    const entry = this.#unlocked(handle);
    const resized = this.#open().resize(entry.id, checkSize('size', size));
    if (resized) entry.size = size;
    return resized;
  }

  free(handle: Handle): void {
    this.#open().free(this.#unlocked(handle).id);
    this.#entries.delete(handle);
  }

  sizeOf(handle: Handle): number {
    return this.#entry(handle).size;
  }

  /** The block's bytes, without a copy. It stays where it is until each lock is undone. */
  lock(handle: Handle): Uint8Array<ArrayBuffer> {
    const entry = this.#entry(handle);
    entry.view ??= new Uint8Array(this.#open().lock(entry.id));
    entry.locks += 1;
    this.#locked.add(entry);
    return entry.view;
  }

  /** The last unlock empties every view of the block. */
  unlock(handle: Handle): void {
    const entry = this.#entry(handle);
    if (!entry.view || entry.locks === entry.holds)
      throw new HeapsmithError('the block is not locked; unlock once for each lock');
    if (entry.locks > 1) {
      entry.locks -= 1;
    } else if (!this.#release(entry, entry.view)) {
      throw new HeapsmithError(
        "the block's bytes have been transferred, so it stays locked for good; transfer a copy instead",
      );
    }
  }

  /** Locks the block until `work` settles: the safe way to hand its bytes to asynchronous I/O. */
  async hold<Value>(
    handle: Handle,
    work: (bytes: Uint8Array<ArrayBuffer>) => Value | PromiseLike<Value>,
  ): Promise<Value> {
    const bytes = this.lock(handle);
    const entry = this.#entry(handle);
    entry.holds += 1;
    try {
      return await work(bytes);
    } finally {
      entry.holds -= 1;
      this.unlock(handle);
    }
  }

  /** Without a budget it finishes. With one it makes some progress, however small the budget. */
  compact(options: { budgetMs?: number | undefined } = {}): CompactionReport {
    checkOptions(options, COMPACT_OPTIONS);
    const { budgetMs = Infinity } = options;
    if (!(budgetMs >= 0)) throw new RangeError(`budgetMs: expected a number from 0, received ${budgetMs}`);
    return this.#open().compact(budgetMs < MOST_BUDGET_MS ? Math.round(budgetMs * 1e6) : undefined);
  }

  stats(): CompactingStats {
    return this.#open().stats();
  }

  /** Every byte of the buffer once, in order. */
  walk(): Region[] {
    const numbers = this.#open().walk();
    let end = 0;
    return Array.from({ length: numbers.length / 2 }, (_, index) => {
      const [kind = 0, size = 0] = numbers.subarray(2 * index);
      end += size;
      return { kind: REGION_KINDS[kind] ?? 'overhead', offset: end - size, size };
    });
  }

  /** Empties every view and gives the buffer back, which the collector otherwise does. */
  close(): void {
    if ([...this.#locked].some(({ holds }) => holds > 0))
      throw new HeapsmithError('a block is held, so the heap cannot be closed; await hold() first');
    for (const entry of this.#locked) if (entry.view && this.#native) this.#release(entry, entry.view);
    this.#native?.close();
    this.#native = undefined;
  }

  [Symbol.dispose](): void {
    this.close();
  }

  #open(): NativeJeff {
    if (!this.#native) throw new HeapsmithError('the heap has been closed; make a new one');
    return this.#native;
  }

  #entry(handle: Handle): Entry {
    this.#open();
    if (!(handle instanceof Handle))
      throw new TypeError(`handle: expected what alloc gave, received ${String(handle)}`);
    const entry = this.#entries.get(handle);
    if (!entry) throw new HeapsmithError('the handle has been freed, or is not of this heap');
    return entry;
  }

  #unlocked(handle: Handle): Entry {
    const entry = this.#entry(handle);
    if (entry.view) throw new HeapsmithError('the block is locked; unlock it first');
    return entry;
  }

  #release(entry: Entry, view: Uint8Array<ArrayBuffer>): boolean {
    if (!this.#open().unlock(entry.id, view.buffer)) return false;
    entry.view = undefined;
    entry.locks = 0;
    return this.#locked.delete(entry);
  }
}
