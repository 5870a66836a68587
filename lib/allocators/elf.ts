import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';
import { byVersion } from '../platform.js';

/** What preloading needs to know of an executable or a library. */
export type ElfFacts =
  | { x64: false }
  | {
      x64: true;
      /** It names a dynamic linker. */
      interpreted: boolean;
      sharedLibrary: boolean;
      /** The dynamic symbols that it defines, each with its offset in the file; undefined with no section table. */
      defines: ReadonlyMap<string, number> | undefined;
    };

const MAGIC = 0x7f454c46;
const CLASS_64 = 2;
const MACHINE_X86_64 = 62;
const TYPE_DYNAMIC = 3;
const SEGMENT_INTERPRETER = 3;
const SECTION_DYNAMIC = 6;
const SECTION_DYNAMIC_SYMBOLS = 11;
const ENTRY_NEEDED = 1n;
const [HEADER_SIZE, SEGMENT_SIZE, SECTION_SIZE, SYMBOL_SIZE, ENTRY_SIZE] = [64, 56, 64, 24, 16];

export type Read = (offset: bigint, length: number | bigint) => Buffer;

function records(table: Buffer, size: number): Buffer[] {
  return Array.from({ length: table.length / size }, (_, index) =>
    table.subarray(index * size, (index + 1) * size),
  );
}

export function sectionsOf(read: Read, header: Buffer): Buffer[] {
  return records(read(header.readBigUInt64LE(40), header.readUInt16LE(60) * SECTION_SIZE), SECTION_SIZE);
}

export const contentsOf = (read: Read, section: Buffer): Buffer =>
  read(section.readBigUInt64LE(24), section.readBigUInt64LE(32));
export const textAt = (table: Buffer, start: number): string =>
  table.toString('latin1', start, table.indexOf(0, start));

/** The dynamic symbols that a file defines, and the table of their names. */
export function dynamicSymbols(read: Read, sections: Buffer[]): [Buffer[], Buffer] | undefined {
  const symbols = sections.find((section) => section.readUInt32LE(4) === SECTION_DYNAMIC_SYMBOLS);
  const names = symbols && sections[symbols.readUInt32LE(40)];
  if (!symbols || !names) return undefined;
  const all = records(contentsOf(read, symbols), SYMBOL_SIZE);
  return [all.filter((symbol) => symbol.readUInt16LE(6) !== 0), contentsOf(read, names)];
}

function definedSymbols(read: Read, header: Buffer): Map<string, number> | undefined {
  const sections = sectionsOf(read, header);
  const [symbols, text] = dynamicSymbols(read, sections) ?? [];
  if (!symbols || !text) return undefined;
  const offsetOf = (symbol: Buffer): number => {
    const section = sections[symbol.readUInt16LE(6)];
    const shift = section ? section.readBigUInt64LE(24) - section.readBigUInt64LE(16) : 0n;
    return Number(symbol.readBigUInt64LE(8) + shift);
  };
  return new Map(symbols.map((symbol) => [textAt(text, symbol.readUInt32LE(0)), offsetOf(symbol)]));
}

/** Undefined unless it is a 64-bit ELF file. */
export function headerOf(read: Read): Buffer | undefined {
  const header = read(0n, HEADER_SIZE);
  return header.readUInt32BE(0) === MAGIC && header[4] === CLASS_64 ? header : undefined;
}

function parse(read: Read): ElfFacts | undefined {
  const header = read(0n, HEADER_SIZE);
  if (header.readUInt32BE(0) !== MAGIC) return undefined;
  if (header[4] !== CLASS_64 || header.readUInt16LE(18) !== MACHINE_X86_64) return { x64: false };
  const segments = records(
    read(header.readBigUInt64LE(32), header.readUInt16LE(56) * SEGMENT_SIZE),
    SEGMENT_SIZE,
  );
  return {
    x64: true,
    interpreted: segments.some((segment) => segment.readUInt32LE(0) === SEGMENT_INTERPRETER),
    sharedLibrary: header.readUInt16LE(16) === TYPE_DYNAMIC,
    defines: definedSymbols(read, header),
  };
}

/** What a library needs of the system that loads it. */
export interface Needs {
  /** The newest version of glibc that it names. */
  glibc: string | undefined;
  /** The same for libstdc++. */
  glibcxx: string | undefined;
  libraries: string[];
}

export function readNeeds(path: string): Needs | undefined {
  return readWith(path, (read) => {
    const header = headerOf(read);
    const sections = header ? sectionsOf(read, header) : [];
    const dynamic = sections.find((section) => section.readUInt32LE(4) === SECTION_DYNAMIC);
    const table = dynamic && sections[dynamic.readUInt32LE(40)];
    if (!dynamic || !table) return undefined;
    const names = contentsOf(read, table);
    const newest = (pattern: RegExp): string | undefined =>
      names.toString('latin1').match(pattern)?.sort(byVersion).at(-1);
    return {
      glibc: newest(/(?<=\0GLIBC_)\d[\d.]*(?=\0)/g),
      glibcxx: newest(/(?<=\0GLIBCXX_)\d[\d.]*(?=\0)/g),
      libraries: records(contentsOf(read, dynamic), ENTRY_SIZE)
        .filter((entry) => entry.readBigUInt64LE(0) === ENTRY_NEEDED)
        .map((entry) => textAt(names, entry.readUInt32LE(8))),
    };
  });
}

/** Undefined for a file that cannot be read, is not ELF or is cut short. */
export const readElf = (path: string): ElfFacts | undefined => readWith(path, parse);

export function readWith<Facts>(path: string, parser: (read: Read) => Facts | undefined): Facts | undefined {
  let file: number | undefined;
  try {
    const opened = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    file = opened;
    const { size } = fstatSync(opened);
    return parser((offset, length) => {
      if (Number(offset) + Number(length) > size) throw new RangeError('past the end of the file');
      const bytes = Buffer.alloc(Number(length));
      readSync(opened, bytes, 0, bytes.length, offset);
      return bytes;
    });
  } catch {
    return undefined;
  } finally {
    if (file !== undefined) closeSync(file);
  }
}
