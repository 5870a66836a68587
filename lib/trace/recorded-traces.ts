// The traces of one `record`: finding them, and packing them.

import { readdirSync, statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { readIfPresent } from '../files.js';
import { KiB, MiB } from '../units.js';
import { askEngine, type Definition } from './engine.js';
import { HEADER_BYTES, Packer } from './packing.js';
import { commandOf, firstBytes, lastByte, MAGIC } from './source.js';
import { keepSymbols } from './symbol-files.js';

export interface RecordedTrace {
  file: string;
  process: number;
  /** The start of its command line. */
  command: string;
  bytes: number;
  /** False if its process was killed, left by `_exit`, ran out of disk or is still running. */
  complete: boolean;
}

const END = 0xff;
/** The folder is read again after this many milliseconds; later, or where that is slow, less often. */
const [LEAST_PAUSE, MOST_PAUSE] = [10, 1000];
/** A build leaves thousands of small traces, which are not worth a process each. */
const LEAST_PACKED = 24 * KiB;
/** A trace is packed as it grows once it has this much; but only so many are. */
const [LEAST_FOLLOWED, MOST_FOLLOWED] = [MiB, 16];
/** Symbols are kept for the modules that the largest traces meet in their first events. */
const [MOST_SEARCHED, EVENTS_SEARCHED] = [8, 500_000];

function traceAt(file: string, recording: number): RecordedTrace[] {
  try {
    const status = statSync(file);
    const header = status.isFile() ? firstBytes(file, HEADER_BYTES + 256) : undefined;
    if (!header?.toString().startsWith(MAGIC) || header.readBigUInt64LE(24) !== BigInt(recording)) return [];
    // The command is the first record: its kind, no numbers, and a length of one byte or two.
    const [low = 0, high = 0] = header.subarray(HEADER_BYTES + 2);
    const [start, length] = low < 128 ? [HEADER_BYTES + 3, low] : [HEADER_BYTES + 4, low - 128 + 128 * high];
    return [
      {
        file,
        command: commandOf({ command: header.toString('utf8', start, start + length) }),
        process: header.readUInt32LE(16),
        bytes: status.size,
        complete: lastByte(file) === END || header[12] === 1,
      },
    ];
  } catch {
    return [];
  }
}

export class RecordedTraces {
  readonly #packers = new Map<string, Packer>();
  readonly #stopped = new AbortController();
  #following: Promise<void> | undefined;

  constructor(
    private readonly output: string,
    private readonly recording: number,
  ) {}

  list(): RecordedTrace[] {
    const name = basename(this.output);
    return readdirSync(dirname(this.output))
      .filter((each) => each.startsWith(name))
      .map((each) => each.slice(name.length))
      .filter((suffix) => /^(\.\d+){0,2}$/.test(suffix))
      .sort((a, b) => a.localeCompare(b, 'en', { numeric: true }))
      .flatMap((suffix) => traceAt(this.output + suffix, this.recording));
  }

  /** Packs while the command runs. Whatever goes wrong with that, the traces stay as they are. */
  follow(): void {
    this.#following = this.#follow().catch(() => this.#closeAll());
  }

  async stop(): Promise<void> {
    this.#stopped.abort();
    await this.#following;
    await this.#closeAll();
  }

  /** Packs each trace whose process has ended, as the `first` has. */
  async pack(first: number | undefined, keepsSymbols: boolean): Promise<RecordedTrace[]> {
    this.#stopped.abort();
    await this.#following;
    const traces = this.list();
    const largest = keepsSymbols ? traces.toSorted((a, b) => b.bytes - a.bytes).slice(0, MOST_SEARCHED) : [];
    for (const trace of traces) {
      const modules = largest.includes(trace)
        ? askEngine<Definition[]>(['modules', trace.file, EVENTS_SEARCHED], { subject: trace.file }).catch(
            () => [],
          )
        : Promise.resolve([]);
      if (trace.bytes >= LEAST_PACKED && !mayGrow(trace, first))
        trace.bytes = await this.#packerOf(trace.file)
          .finish(modules)
          .catch(() => trace.bytes);
      await keepSymbols(await modules);
    }
    return traces;
  }

  async #follow(): Promise<void> {
    const { signal } = this.#stopped;
    for (let pause = LEAST_PAUSE; !signal.aborted; ) {
      await setTimeout(pause, undefined, { signal }).catch(() => {});
      const start = performance.now();
      for (const { file, bytes } of signal.aborted ? [] : this.list())
        if (bytes >= LEAST_FOLLOWED && this.#packers.size < MOST_FOLLOWED) this.#packerOf(file);
      pause = Math.max(20 * (performance.now() - start), Math.min(1.1 * pause, MOST_PAUSE));
    }
  }

  #packerOf(file: string): Packer {
    const packer = this.#packers.get(file) ?? new Packer(file);
    this.#packers.set(file, packer);
    return packer;
  }

  async #closeAll(): Promise<void> {
    await Promise.allSettled([...this.#packers.values()].map((packer) => packer.close()));
    this.#packers.clear();
  }
}

/** A daemon may outlive the command. An ID from another namespace tells nothing, so a trace with no end is left alone. */
function mayGrow({ process: id, complete }: RecordedTrace, first: number | undefined): boolean {
  return id !== first && (!complete || readIfPresent(`/proc/${id}/maps`)?.includes('librecorder') === true);
}
