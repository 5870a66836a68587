// The traces of one `record`: finding them, and packing them.

import { existsSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { readIfPresent } from '../files.js';
import { KiB, MiB } from '../units.js';
import { askEngine, type Definition } from './engine.js';
import { Packer } from './packing.js';
import { commandOf } from './source.js';
import { keepSymbols } from './symbol-files.js';
import { tailOf } from './tail.js';
import { FATE, lastByte, writeFate } from './trace-head.js';
import { headIn, namesAfter } from './trace-names.js';

export interface RecordedTrace {
  file: string;
  process: number;
  /** The start of its command line. */
  command: string;
  bytes: number;
  /** False if its process was killed, left by `_exit`, ran out of disk or is still running. */
  complete: boolean;
  /** What kept its program's calls from the recorder, with the remedy. */
  bypass?: string;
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
/** The engine takes this many names at a time. */
const MOST_SETTLED = 256;

function traceAt(file: string, recording: number): RecordedTrace[] {
  const head = headIn(recording, file);
  try {
    if (!head) return [];
    const complete = (head.fate === FATE.usual && lastByte(file) === END) || head.fate === FATE.replaced;
    const { process, bypass } = head;
    return [
      {
        file,
        command: commandOf(head),
        process,
        bytes: statSync(file).size,
        complete,
        ...(bypass && { bypass }),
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
    return namesAfter(this.output).flatMap((file) => traceAt(file, this.recording));
  }

  /** Appends the tails that processes have left, so that each trace stands alone. Gives the traces that had one. */
  async settle(): Promise<string[]> {
    const waiting = namesAfter(this.output).filter(
      (file) => existsSync(tailOf(file)) && headIn(this.recording, file),
    );
    const settled: string[] = [];
    while (waiting.length > 0) {
      const files = waiting.splice(0, MOST_SETTLED);
      const command = ['settle', ...files.map((file) => resolve(file))];
      // A tail that stays is still read with its trace.
      const appended = await askEngine<number[]>(command, { subject: this.output }).catch((): number[] => []);
      settled.push(...files.filter((_, index) => appended[index]));
    }
    return settled;
  }

  /**
   * Marks and gives those of the `settled` traces that `process` left with no known cause. Requires that no signal ended it.
   * The recorder takes its tail away at `exit`, at `_exit`, and when it starts again after an `exec`.
   */
  markUnrecorded(settled: readonly string[], process: number | undefined): string[] {
    const left = settled
      .flatMap((file) => traceAt(file, this.recording))
      .filter((trace) => trace.process === process && !trace.complete)
      .map(({ file }) => file)
      .filter((file) => headIn(this.recording, file)?.fate === FATE.usual);
    for (const file of left) writeFate(file, FATE.unrecorded);
    return left;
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

  /** Keeps the symbols, and packs each trace whose process has ended, as the `first` has. */
  async finish(first: number | undefined, packs: boolean, keepsSymbols: boolean): Promise<RecordedTrace[]> {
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
      if (packs && trace.bytes >= LEAST_PACKED && !mayGrow(trace, first) && !lacksTail(trace.file))
        trace.bytes = await this.#pack(trace.file, modules).catch(() => trace.bytes);
      await keepSymbols(await modules);
    }
    return traces;
  }

  async #pack(file: string, inUse: Promise<unknown>): Promise<number> {
    const early = this.#packers.get(file);
    if (early && !(await early.isCurrent())) {
      await early.close();
      this.#packers.delete(file);
    }
    return this.#packerOf(file).finish(inUse);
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

/** Packing such a trace would hide that it has lost events, or part it from its tail. */
function lacksTail(file: string): boolean {
  const last = lastByte(file);
  return existsSync(tailOf(file)) || (last !== END && last !== 0);
}

/** A daemon may outlive the command. An ID from another namespace tells nothing, so a trace with no end is left alone. */
function mayGrow({ process: id, complete }: RecordedTrace, first: number | undefined): boolean {
  return id !== first && (!complete || readIfPresent(`/proc/${id}/maps`)?.includes('librecorder') === true);
}
