import {
  contentsOf,
  dynamicSymbols,
  headerOf,
  type Read,
  readWith,
  sectionsOf,
  textAt,
} from '../allocators/elf.js';

/** Three numbers, and "GNU". */
const NOTE_HEAD_SIZE = 16;

/** What a file offers for naming addresses. */
export interface SymbolFacts {
  /** In hexadecimal; empty if it has none. */
  buildId: string;
  /** 2 with lines, 1 with the names of all functions, and 0 with those that it exports at most. */
  detail: number;
}

function parseSymbolFacts(read: Read): SymbolFacts | undefined {
  const header = headerOf(read);
  if (!header) return undefined;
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
export const readSymbolFacts = (path: string): SymbolFacts | undefined => readWith(path, parseSymbolFacts);

/** For each address, the exported function that holds it, if any. That takes a hundredth of a symbolizer's time. */
export function exportedNames(
  path: string,
  addresses: readonly number[],
): (string | undefined)[] | undefined {
  return readWith(path, (read) => {
    const header = headerOf(read);
    const [symbols = [], text = Buffer.alloc(0)] =
      (header && dynamicSymbols(read, sectionsOf(read, header))) ?? [];
    const waiting = [...addresses.entries()].sort(([, a], [, b]) => a - b);
    const names = addresses.map((): string | undefined => undefined);
    for (const symbol of symbols) {
      const [start, size] = [symbol.readUIntLE(8, 6), symbol.readUIntLE(16, 6)];
      let [low, high] = [0, waiting.length];
      while (low < high) {
        const middle = (low + high) >> 1;
        [low, high] = (waiting[middle]?.[1] ?? 0) < start ? [middle + 1, high] : [low, middle];
      }
      for (let entry = waiting[low]; entry && entry[1] < start + size; entry = waiting[++low]) {
        // Of several names for one function, the shortest is as a rule the public one.
        const name = textAt(text, symbol.readUInt32LE(0));
        if (name.length < (names[entry[0]]?.length ?? Infinity)) names[entry[0]] = name;
      }
    }
    return names;
  });
}
