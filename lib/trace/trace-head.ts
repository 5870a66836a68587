// What the first bytes of a plain trace say of its process, read without the engine.

import { closeSync, openSync, readSync, statSync, writeSync } from 'node:fs';

export const MAGIC = 'HEAPSMTR';
export const HEADER_BYTES = 32;
export const FATE_OFFSET = 12;
/** Why a trace has no end record, as in heapsmith/trace/format.hpp. */
export const FATE = { usual: 0, replaced: 1, outOfRoom: 2, stopped: 3, filtered: 4, unrecorded: 5 } as const;
/** The cause of `FATE.filtered`, with the remedy. */
export const FILTERED =
  "the program installed a seccomp filter that may forbid the recorder's system calls: turn its sandbox off while you record";
/** The same of `FATE.unrecorded`. It follows "its process". */
export const UNRECORDED =
  'left by a raw system call, or went on to a program that was not recorded: one that is static or setuid, or has another LD_PRELOAD. Use a dynamically linked build, with the recorder first in LD_PRELOAD';

const [COMMAND, SETTINGS] = [0x6f, 0xaf];
/** The header, and two notes with a text of the most length each. */
const HEAD_BYTES = 8400;

export interface TraceHead {
  fate: number;
  process: number;
  parent: number;
  recording: bigint;
  /** Its words end in zero bytes. */
  command: string;
  /** What kept the program's calls from the recorder, with the remedy. */
  bypass: string | undefined;
}

export function firstBytes(path: string, count: number, from = 0): Buffer {
  const file = openSync(path, 'r');
  try {
    const bytes = Buffer.alloc(count);
    return bytes.subarray(0, readSync(file, bytes, 0, count, from));
  } finally {
    closeSync(file);
  }
}

export function lastByte(path: string): number | undefined {
  return firstBytes(path, 1, Math.max(statSync(path).size - 1, 0))[0];
}

export function writeFate(path: string, fate: number): void {
  const file = openSync(path, 'r+');
  try {
    writeSync(file, Buffer.of(fate), 0, 1, FATE_OFFSET);
  } finally {
    closeSync(file);
  }
}

export function bypassOf(kind: number | undefined, path: string): string | undefined {
  if (kind === 1)
    return `${path} came before the recorder, so what it allocated is not recorded: put the recorder first in LD_PRELOAD`;
  if (kind === 2)
    return `${path} has its own malloc, so what that allocated is not recorded: use a build without it`;
  return undefined;
}

/** Undefined if the file is no trace. The recorder writes the command first, and its settings next. */
export function headOf(path: string): TraceHead | undefined {
  const bytes = firstBytes(path, HEAD_BYTES);
  if (bytes.length < HEADER_BYTES || bytes.toString('latin1', 0, MAGIC.length) !== MAGIC) return undefined;
  let place = HEADER_BYTES;
  const number = (): number => {
    let value = 0;
    for (let [scale, byte] = [1, 128]; byte >= 128 && scale < 2 ** 64; scale *= 128) {
      byte = bytes[place++] ?? 0;
      value += (byte % 128) * scale;
    }
    return value;
  };
  const text = (): string => {
    const length = number();
    place += length;
    return bytes.subarray(place - length, place).toString();
  };
  const note = (code: number): { numbers: number[]; texts: string[] } | undefined =>
    bytes[place++] === code
      ? { numbers: Array.from({ length: Math.min(number(), 64) }, number), texts: [text(), text()] }
      : undefined;
  const command = note(COMMAND);
  const settings = command && note(SETTINGS);
  return {
    fate: bytes.readUInt32LE(FATE_OFFSET),
    process: bytes.readUInt32LE(16),
    parent: bytes.readUInt32LE(20),
    recording: bytes.readBigUInt64LE(24),
    command: command?.texts[0] ?? '',
    bypass: bypassOf(settings?.numbers[2], settings?.texts[0] ?? ''),
  };
}

/** The same for any name: one that is missing, unreadable or no plain file is no trace. */
export function headIfTrace(path: string): TraceHead | undefined {
  try {
    return statSync(path).isFile() ? headOf(path) : undefined;
  } catch {
    return undefined;
  }
}
