import type { HeapFunctions, NativeHeap } from '../addon/heaps.js';
import { addon } from '../addon.js';
import { type Allocator, isBrug, isSetting, JEFF_VARIANTS } from '../allocators/catalogue.js';
import { findBase } from '../allocators/environment.js';
import { findAllocator, locate } from '../allocators/locate.js';
import { HeapsmithError, messageOf, UsageError } from '../errors.js';
import { amount, anyNumber, checkOptions, flag, text } from '../options.js';
import { MiB, parseSize } from '../units.js';
import { BrugHeap, type BrugOptions, nativeSettings } from './brug-heap.js';
import { Heap, type HeapOptions } from './heap.js';
import { ProcessHeap } from './process-heap.js';

const HEAP_OPTIONS = { zeroed: flag };
const JEFF_OPTIONS = { ...HEAP_OPTIONS, capacity: amount };
const BRUG_OPTIONS = {
  ...HEAP_OPTIONS,
  base: text,
  mode: text,
  template: text,
  profile: text,
  monitor: flag,
  switchPoint: amount,
  counterThreshold: anyNumber,
  hugePages: flag,
  cacheSize: amount,
  cacheAgeMs: anyNumber,
};

/** Only what is used of it becomes resident. */
const JEFF_CAPACITY = 256 * MiB;

export interface JeffOptions extends HeapOptions {
  /** The size of its buffer: bytes, or text such as `64M`. */
  capacity?: number | string | undefined;
}

function libraryOf(allocator: Allocator): string {
  return locate(allocator).path ?? 'libc.so.6';
}

function open(name: string, ...how: Parameters<HeapFunctions['openHeap']>): NativeHeap {
  const { openHeap } = addon();
  try {
    return openHeap(...how);
  } catch (error) {
    throw new HeapsmithError(`cannot open ${name}: ${messageOf(error)}`);
  }
}

/** A new heap of an allocator in the catalogue, or of the library at a path. */
export function openHeap(name: 'brug' | 'brug-template' | 'brug-auto', options?: BrugOptions): BrugHeap;
export function openHeap(name: string, options?: HeapOptions | BrugOptions | JeffOptions): Heap;
export function openHeap(name: string, options: BrugOptions & JeffOptions = {}): Heap {
  const allocator = findAllocator(name);
  const others = allocator.variant ? JEFF_OPTIONS : HEAP_OPTIONS;
  checkOptions(options, isBrug(allocator) ? BRUG_OPTIONS : others);

  if (isBrug(allocator)) {
    const base = findBase(options.base ?? 'glibc');
    const native = open(allocator.name, 'brug', libraryOf(base), nativeSettings(options));
    return new BrugHeap(allocator.name, native, base.name, {
      ...options,
      mode: options.mode ?? allocator.mode,
    });
  }
  if (isSetting(allocator)) {
    throw new UsageError(
      `${allocator.name} is a setting that a process must start with; start Node under ` +
        `\`heapsmith run --allocator ${allocator.name}\` and open ${allocator.name.replace(/-\w+$/, '')}`,
    );
  }
  if (allocator.variant) {
    const capacity = parseSize('capacity', options.capacity ?? JEFF_CAPACITY);
    const variant = JEFF_VARIANTS.indexOf(allocator.variant);
    return new Heap(allocator.name, open(allocator.name, 'jeff', '', { variant, capacity }), options);
  }
  const own = allocator.name === 'anvil' ? addon().processAnvil() : undefined;
  if (own) return new ProcessHeap(allocator.name, open(allocator.name, 'library', own.path), options);
  const native =
    allocator.library.from === 'build' || allocator.library.from === 'addon'
      ? open(allocator.name, 'composed', allocator.name)
      : open(allocator.name, 'library', libraryOf(allocator));
  return new Heap(allocator.name, native, options);
}
