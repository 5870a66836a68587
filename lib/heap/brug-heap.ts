import { existsSync } from 'node:fs';
import type { BrugControl, Cost, MonitoredObject, NativeHeap } from '../addon/heaps.js';
import { addon } from '../addon.js';
import { HeapsmithError, invalid, messageOf, UsageError } from '../errors.js';
import { wholeNumber } from '../options.js';
import { GiB, KiB, parseSize } from '../units.js';
import { Heap, type HeapOptions, type HeapStats } from './heap.js';

const BRUG_MODES = [
  'plain',
  'glibc',
  'jemalloc',
  'mimalloc',
  'tcmalloc',
  'anvil',
  'mremap',
  'template',
  'auto',
] as const;
export type BrugMode = (typeof BRUG_MODES)[number];

/** The `BRUG_*` settings of docs/brug.md, which a heap does not read from the environment. */
export interface BrugOptions extends HeapOptions {
  base?: string | undefined;
  mode?: BrugMode | undefined;
  /** Such as `0-4K:mimalloc,4K-:mremap`. Without a `mode`, it also selects the template mode. */
  template?: string | undefined;
  /** A profile to start from, if it exists; by itself it selects auto. One that cannot be loaded gets a warning and a cold start. */
  profile?: string | undefined;
  monitor?: boolean | undefined;
  switchPoint?: number | string | undefined;
  counterThreshold?: number | undefined;
  hugePages?: boolean | undefined;
  cacheSize?: number | string | undefined;
  cacheAgeMs?: number | undefined;
}

export interface BrugStats extends HeapStats {
  /** The counts of `BRUG_STATS`, and two more. */
  brug: Record<
    | 'mapped'
    | 'cacheHits'
    | 'moves'
    | 'bytesCopied'
    | 'remaps'
    | 'inPlace'
    | 'bytesNotCopied'
    | 'huge'
    | 'roomAhead'
    | 'cachedBytes'
    | 'unfollowed',
    number
  >;
}

/** As many as the monitor can hold. */
const MOST_OBJECTS = 16384 + 256;

export function nativeSettings(options: BrugOptions): Record<string, number> {
  const { switchPoint, counterThreshold, hugePages, cacheSize, cacheAgeMs } = options;
  const size = (what: string, value: unknown, least: number, most: number): Record<string, number> =>
    value === undefined ? {} : { [what]: wholeNumber(what, parseSize(what, value), least, most) };
  const count = (what: string, value: unknown, most: number): Record<string, number> =>
    value === undefined ? {} : { [what]: wholeNumber(what, value, 0, most) };
  return {
    ...size('switchPoint', switchPoint, 4 * KiB, GiB),
    ...size('cacheSize', cacheSize, 0, KiB * GiB),
    ...count('counterThreshold', counterThreshold, 1_000_000),
    ...count('cacheAgeMs', cacheAgeMs, 86_400_000),
    hugePages: hugePages === false ? 0 : 1,
  };
}

function warn(message: string): void {
  process.emitWarning(message, 'HeapsmithWarning');
}

/** A heap with Brug's modes, the auto-tuner's table and the monitor. */
export class BrugHeap extends Heap {
  readonly #native: NativeHeap;
  readonly #base: string;
  #mode: BrugMode = 'plain';

  /** @internal Use `openHeap`. */
  constructor(name: string, native: NativeHeap, base: string, options: BrugOptions) {
    super(name, native, options, (address) => addon().owner(native, address).replace('plain', base));
    this.#native = native;
    this.#base = base;
    if (options.template !== undefined) this.setTemplate(options.template);
    try {
      if (options.profile !== undefined && existsSync(options.profile)) this.loadProfile(options.profile);
    } catch (error) {
      warn(`starting cold; ${messageOf(error)}`);
    }
    const implied = options.profile === undefined ? 'plain' : 'auto';
    this.setMode(options.mode ?? (options.template === undefined ? implied : 'template'));
    if (options.monitor) this.setMonitor(true);
  }

  get mode(): BrugMode {
    return this.#mode;
  }

  /** Live blocks stay where they are until they are resized. */
  setMode(mode: BrugMode): void {
    const known = BRUG_MODES.find((each) => each === String(mode).toLowerCase());
    if (!known) throw invalid('mode', `one of ${BRUG_MODES.join(', ')}`, mode);
    this.#control('setMode', known);
    this.#mode = known;
  }

  setTemplate(template: string): void {
    this.#control('setTemplate', template);
  }

  /** What the auto mode has learned, by rising size. */
  table(): Cost[] {
    return addon().table(this.#native);
  }

  saveProfile(path: string): void {
    this.#control('saveProfile', path);
  }

  loadProfile(path: string): void {
    this.#control('loadProfile', path);
  }

  /** Turning it on starts afresh; turning it off keeps what it has. */
  setMonitor(on: boolean): void {
    this.#control('setMonitor', on ? 'on' : 'off');
  }

  /** What the monitor has seen, the costliest first. */
  objects(most = 100): MonitoredObject[] {
    const objects = addon().objects(this.#native, wholeNumber('most', most, 0, MOST_OBJECTS));
    return objects.map((object) => ({ ...object, allocator: object.allocator.replace('plain', this.#base) }));
  }

  override stats(): BrugStats {
    const camelCase = (name: string): string =>
      name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
    const counts = Object.entries(addon().counts(this.#native)).map(([name, value]) => [
      camelCase(name),
      value,
    ]);
    return { ...super.stats(), brug: Object.fromEntries(counts) };
  }

  #control(control: BrugControl, argument: string): void {
    if (typeof argument !== 'string' || argument.includes('\0')) throw invalid(control, 'a string', argument);
    let warning: string;
    try {
      warning = addon()[control](this.#native, argument);
    } catch (error) {
      throw new (control === 'setTemplate' ? UsageError : HeapsmithError)(messageOf(error));
    }
    if (warning) warn(warning);
  }
}
