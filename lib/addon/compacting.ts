/** In bytes. `used + free + overhead` is `capacity`. */
export interface CompactingStats {
  capacity: number;
  /** As asked for. */
  used: number;
  free: number;
  /** The next three, and the heap's own state. */
  overhead: number;
  /** Of the live blocks, with their handles. */
  headers: number;
  padding: number;
  spareHandles: number;
  /** The largest block that can be allocated without compacting. */
  largest: number;
  blocks: number;
  lockedBlocks: number;
}

/** In the order of `jeff_region_kind`. */
export const REGION_KINDS = ['free', 'used', 'locked', 'overhead'] as const;

export interface Region {
  kind: (typeof REGION_KINDS)[number];
  offset: number;
  size: number;
}

/** See native/addon/compacting_heap.cpp. It trusts that each handle is live, and that it is not closed. */
export interface NativeJeff {
  /** Zeroed; 0 if nothing fits. */
  allocate(size: number): bigint;
  resize(handle: bigint, size: number): boolean;
  free(handle: bigint): void;
  lock(handle: bigint): ArrayBuffer;
  /** False if the view has been transferred; the block then stays locked. */
  unlock(handle: bigint, view: ArrayBuffer): boolean;
  compact(nanoseconds: number | undefined): { movedBlocks: number; movedBytes: number; done: boolean };
  stats(): CompactingStats;
  /** The kind and the size of each region. */
  walk(): Float64Array;
  close(): void;
}

export type NativeJeffClass = new (
  capacity: number,
  variant: number,
  alignment: number,
  autoCompact: boolean,
) => NativeJeff;
