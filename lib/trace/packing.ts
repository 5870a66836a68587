// A finished trace with stacks is packed: the engine splits it into streams, whose pieces are compressed and checked.

import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { type FileHandle, open, rename, rm, stat } from 'node:fs/promises';
import type { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { setTimeout } from 'node:timers/promises';
import { promisify } from 'node:util';
import { brotliCompress, constants, crc32 } from 'node:zlib';
import { builtFile } from '../paths.js';
import { MiB } from '../units.js';
import { HEADER_BYTES } from './trace-head.js';
import { PACKED, PIECE_HEAD_BYTES } from './unpacking.js';

/** The recorder may write a zero after its records, and later write over that. */
const UNSETTLED_BYTES = 1;
/** Until its end a trace is read in pieces of at least this, since it grows in small ones. */
const LEAST_READ_BYTES = MiB / 4;
/** A trace that shrinks by less than this factor is not worth the wait, once this much has been written. */
const [LEAST_GAIN, TRIAL_BYTES] = [4, 5 * MiB];
/** The better saves about a fifth, and takes six times as long. So it is for the start of a file, and all of a small one. */
const [GOOD_QUALITY, QUICK_QUALITY, MOST_EFFORT_BYTES] = [5, 1, 6 * MiB];
/** Milliseconds between looks at a trace that has stopped growing. */
const [LEAST_PAUSE, MOST_PAUSE] = [4, 1000];

async function readAt(file: FileHandle, position: number, length: number): Promise<Buffer> {
  const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(length), 0, length, position);
  return buffer.subarray(0, bytesRead);
}

async function compressed(piece: Buffer, quality: number): Promise<Buffer> {
  const bytes = await promisify(brotliCompress)(piece, {
    chunkSize: MiB,
    params: { [constants.BROTLI_PARAM_QUALITY]: quality, [constants.BROTLI_PARAM_SIZE_HINT]: piece.length },
  });
  const head = Buffer.alloc(PIECE_HEAD_BYTES);
  head.writeUInt32LE(bytes.length);
  head.writeUInt32LE(crc32(bytes), 4);
  return Buffer.concat([head, bytes]);
}

/** What the engine's `split` writes. */
async function* piecesOf(stream: Readable): AsyncIterable<Buffer> {
  let [chunks, size, wanted]: [Buffer[], number, number] = [[], 0, 4];
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    chunks.push(chunk);
    for (size += chunk.length; size >= wanted; ) {
      const all = Buffer.concat(chunks);
      wanted = 4 + all.readUInt32LE();
      if (size < wanted) break;
      yield all.subarray(4, wanted);
      [chunks, size, wanted] = [[all.subarray(wanted)], size - wanted, 4];
    }
  }
}

/** Packs a trace beside itself while it grows, so that little is left to do at its end. The trace stays whole until then. */
export class Packer {
  readonly #partial: string;
  readonly #ended = new AbortController();
  readonly #packed: Promise<number>;
  #abandoned = false;
  #inode: number | undefined;
  #read = 0;

  constructor(private readonly file: string) {
    this.#partial = `${file}.${randomBytes(4).toString('hex')}.packing`;
    this.#packed = this.#pack();
    this.#packed.catch(() => {});
  }

  /** False if what it has read is no longer the trace of that name: that was replaced, or cut. */
  async isCurrent(): Promise<boolean> {
    const { ino, size } = await stat(this.file);
    return (this.#inode ?? ino) === ino && size >= this.#read;
  }

  /** Requires that the process has ended. The plain trace stays until `inUse` settles. Gives the packed size. */
  async finish(inUse: Promise<unknown>): Promise<number> {
    this.#ended.abort();
    const [size] = await Promise.all([this.#packed, inUse]);
    await rename(this.#partial, this.file);
    return size;
  }

  async close(): Promise<void> {
    this.#abandoned = true;
    this.#ended.abort();
    await this.#packed.catch(() => {});
    await rm(this.#partial, { force: true });
  }

  async *#settled(source: FileHandle): AsyncIterable<Buffer> {
    const { signal } = this.#ended;
    for (let pause = LEAST_PAUSE; !this.#abandoned; ) {
      const ended = signal.aborted;
      const waiting = (await source.stat()).size - (ended ? 0 : UNSETTLED_BYTES) - this.#read;
      if (waiting > (ended ? 0 : LEAST_READ_BYTES)) {
        const bytes = await readAt(source, this.#read, Math.min(waiting, MiB));
        [this.#read, pause] = [this.#read + bytes.length, LEAST_PAUSE];
        yield bytes;
      } else if (ended) {
        return;
      } else {
        await setTimeout(pause, undefined, { signal }).catch(() => {});
        pause = Math.min(1.2 * pause, MOST_PAUSE);
      }
    }
  }

  async #pack(): Promise<number> {
    const source = await open(this.file);
    let target: FileHandle | undefined;
    try {
      const { ino, mode } = await source.stat();
      this.#inode = ino;
      target = await open(this.#partial, 'wx', mode);
      await target.appendFile(Buffer.alloc(HEADER_BYTES + 1, PACKED));
      // In a session of its own, so that Ctrl-C is for the command alone.
      const engine = spawn(builtFile('heapsmith-trace'), ['split', '-'], {
        stdio: ['pipe', 'pipe', 'ignore'],
        detached: true,
      });
      // The engine stops reading at the last record, and a killed process leaves zeroes after that.
      const feeding = pipeline(this.#settled(source), engine.stdin).catch((error: NodeJS.ErrnoException) => {
        if (!engine.stdin.destroyed || error.syscall === 'read' || error.syscall === 'fstat') throw error;
      });
      const writing = async (output: FileHandle): Promise<void> => {
        let [taken, written] = [0, 0];
        for await (const piece of piecesOf(engine.stdout)) {
          const bytes = await compressed(piece, taken < MOST_EFFORT_BYTES ? GOOD_QUALITY : QUICK_QUALITY);
          taken += piece.length;
          written += bytes.length;
          if (written > TRIAL_BYTES && LEAST_GAIN * written > this.#read)
            throw new Error('it hardly shrinks');
          await output.appendFile(bytes);
        }
      };
      const [[status]] = await Promise.all([once(engine, 'close'), feeding, writing(target)]).finally(() =>
        engine.kill(),
      );
      if (status !== 0) throw new Error('it cannot be split');
      await target.write(await readAt(source, 0, HEADER_BYTES), 0, HEADER_BYTES, 0);
      return (await target.stat()).size;
    } finally {
      await Promise.all([source.close(), target?.close()]);
    }
  }
}
