import { closeSync, fstatSync, openSync, readSync } from 'node:fs';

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

type Read = (offset: bigint, length: number | bigint) => Buffer;

function records(table: Buffer, size: number): Buffer[] {
  return Array.from({ length: table.length / size }, (_, index) =>
    table.subarray(index * size, (index + 1) * size),
  );
}

function definedSymbols(read: Read, header: Buffer): Map<string, number> | undefined {
  const sections = records(
    read(header.readBigUInt64LE(40), header.readUInt16LE(60) * SECTION_SIZE),
    SECTION_SIZE,
  );
  const symbols = sections.find((section) => section.readUInt32LE(4) === SECTION_DYNAMIC_SYMBOLS);
  const names = symbols && sections[symbols.readUInt32LE(40)];
  if (!symbols || !names) return undefined;
  const contents = (section: Buffer): Buffer =>
    read(section.readBigUInt64LE(24), section.readBigUInt64LE(32));
  const text = contents(names);
  const nameAt = (start: number): string => text.toString('latin1', start, text.indexOf(0, start));
  const offsetOf = (symbol: Buffer): number => {
    const section = sections[symbol.readUInt16LE(6)];
    const shift = section ? section.readBigUInt64LE(24) - section.readBigUInt64LE(16) : 0n;
    return Number(symbol.readBigUInt64LE(8) + shift);
  };
  return new Map(
    records(contents(symbols), SYMBOL_SIZE)
      .filter((symbol) => symbol.readUInt16LE(6) !== 0)
      .map((symbol) => [nameAt(symbol.readUInt32LE(0)), offsetOf(symbol)]),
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

/** Undefined for a file that cannot be read, is not ELF or is cut short. */
export function readElf(path: string): ElfFacts | undefined {
  let file: number | undefined;
  try {
    const opened = openSync(path, 'r');
    file = opened;
    const { size } = fstatSync(opened);
    return parse((offset, length) => {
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
