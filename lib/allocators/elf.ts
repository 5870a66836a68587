import { closeSync, constants, fstatSync, openSync, readSync } from 'node:fs';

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
const SECTION_DYNAMIC_SYMBOLS = 11;
const [HEADER_SIZE, SEGMENT_SIZE, SECTION_SIZE, SYMBOL_SIZE] = [64, 56, 64, 24];
/** Three numbers, and "GNU". */
const NOTE_HEAD_SIZE = 16;

type Read = (offset: bigint, length: number | bigint) => Buffer;

function records(table: Buffer, size: number): Buffer[] {
  return Array.from({ length: table.length / size }, (_, index) =>
    table.subarray(index * size, (index + 1) * size),
  );
}

function sectionsOf(read: Read, header: Buffer): Buffer[] {
  return records(read(header.readBigUInt64LE(40), header.readUInt16LE(60) * SECTION_SIZE), SECTION_SIZE);
}

const contentsOf = (read: Read, section: Buffer): Buffer =>
  read(section.readBigUInt64LE(24), section.readBigUInt64LE(32));
const textAt = (table: Buffer, start: number): string =>
  table.toString('latin1', start, table.indexOf(0, start));

function definedSymbols(read: Read, header: Buffer): Map<string, number> | undefined {
  const sections = sectionsOf(read, header);
  const symbols = sections.find((section) => section.readUInt32LE(4) === SECTION_DYNAMIC_SYMBOLS);
  const names = symbols && sections[symbols.readUInt32LE(40)];
  if (!symbols || !names) return undefined;
  const text = contentsOf(read, names);
  const offsetOf = (symbol: Buffer): number => {
    const section = sections[symbol.readUInt16LE(6)];
    const shift = section ? section.readBigUInt64LE(24) - section.readBigUInt64LE(16) : 0n;
    return Number(symbol.readBigUInt64LE(8) + shift);
  };
  return new Map(
    records(contentsOf(read, symbols), SYMBOL_SIZE)
      .filter((symbol) => symbol.readUInt16LE(6) !== 0)
      .map((symbol) => [textAt(text, symbol.readUInt32LE(0)), offsetOf(symbol)]),
  );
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

/** What a file offers for naming addresses. */
export interface SymbolFacts {
  /** In hexadecimal; empty if it has none. */
  buildId: string;
  /** 2 with lines, 1 with the names of all functions, and 0 with those that it exports at most. */
  detail: number;
}

function parseSymbolFacts(read: Read): SymbolFacts | undefined {
  const header = read(0n, HEADER_SIZE);
  if (header.readUInt32BE(0) !== MAGIC || header[4] !== CLASS_64) return undefined;
  const sections = sectionsOf(read, header);
  const table = sections[header.readUInt16LE(62)];
  const names = table ? contentsOf(read, table) : Buffer.alloc(0);
  const named = (name: string): Buffer | undefined =>
    sections.find((section) => textAt(names, section.readUInt32LE(0)) === name);
  const section = named('.note.gnu.build-id');
  const note = section && contentsOf(read, section);
  return {
    buildId: note?.toString('hex', NOTE_HEAD_SIZE, NOTE_HEAD_SIZE + note.readUInt32LE(4)) ?? '',
    detail: (named('.debug_info') && 2) ?? (named('.symtab') && 1) ?? 0,
  };
}

/** Undefined for a file that cannot be read, is not ELF or is cut short. */
export const readElf = (path: string): ElfFacts | undefined => readWith(path, parse);
export const readSymbolFacts = (path: string): SymbolFacts | undefined => readWith(path, parseSymbolFacts);

function readWith<Facts>(path: string, parser: (read: Read) => Facts | undefined): Facts | undefined {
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
