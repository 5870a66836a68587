declare const handle: unique symbol;

/** A heap in the addon. */
export interface NativeHeap {
  readonly [handle]: true;
}

/** A block's memory, and its address. */
export type Lease = readonly [buffer: ArrayBuffer, address: number];

export interface HeapUsage {
  liveBlocks: number;
  liveBytes: number;
  peakBytes: number;
  /** Free, and held for later blocks. Only Anvil, Brug and the pools tell this and the next. */
  keptBytes?: number;
  /** Given back to the system so far. */
  returnedBytes?: number;
}

/** One cell of the auto-tuner's table: the mean cost of a call, later page faults included. */
export interface Cost {
  /** The class takes sizes above half of this, up to this. */
  size: number;
  allocator: string;
  nanoseconds: number;
  samples: number;
  chosen: boolean;
}

/** A block that has been resized while the monitor was on. */
export interface MonitoredObject {
  id: number;
  reallocations: number;
  remaps: number;
  bytesCopied: number;
  /** Inside the allocator's resize. */
  nanoseconds: number;
  /** The usable size before its first resize. */
  firstSize: number;
  peakSize: number;
  size: number;
  allocator: string;
  live: boolean;
}

/** Each throws its error, or gives a warning, which is usually empty. */
export type BrugControl = 'setMode' | 'setTemplate' | 'setMonitor' | 'loadProfile' | 'saveProfile';

/** See native/addon/heaps.cpp and brug_controls.cpp. Undefined means that there was no memory, and null that the buffer was transferred. */
export interface HeapFunctions extends Record<BrugControl, (heap: NativeHeap, argument: string) => string> {
  openHeap(
    driver: 'library' | 'composed' | 'brug' | 'jeff',
    source: string,
    settings?: Record<string, number>,
  ): NativeHeap;
  allocate(heap: NativeHeap, size: number, zeroed: boolean): Lease | undefined;
  resize(
    heap: NativeHeap,
    buffer: ArrayBuffer,
    address: number,
    size: number,
    zeroed: boolean,
  ): Lease | undefined | null;
  populate(bytes: Uint8Array): void;
  free(heap: NativeHeap, buffer: ArrayBuffer, address: number): void;
  trim(heap: NativeHeap): void;
  usage(heap: NativeHeap): HeapUsage;
  owner(heap: NativeHeap, address: number): string;
  counts(heap: NativeHeap): Record<string, number>;
  table(heap: NativeHeap): Cost[];
  objects(heap: NativeHeap, most: number): MonitoredObject[];
}

/** A range of addresses in the addon. */
export interface Reservation {
  readonly [handle]: 'reservation';
}

/** See native/addon/reservation.cpp. Undefined means that there was no room. */
export interface ReservationFunctions {
  reserve(most: number): Reservation | undefined;
  /** A new ArrayBuffer over its first `size` bytes. */
  commit(reservation: Reservation, size: number): ArrayBuffer | undefined;
  release(reservation: Reservation): void;
}
