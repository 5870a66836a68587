import { gzipSync } from 'node:zlib';
import { Profile, StringTable } from 'pprof-format';
import { framesOf, type RawProfile, type Survey } from './engine.js';
import { Numbering } from './grouping.js';
import type { Code } from './names.js';

/** The first four are those of Go's heap profiles, with where each is in a `Usage`. */
const MEASURES = [
  ['alloc_objects', 'count', 0],
  ['alloc_space', 'bytes', 1],
  ['inuse_objects', 'count', 3],
  ['inuse_space', 'bytes', 4],
  ['peak_space', 'bytes', 8],
] as const;

/** Only a damaged trace has a larger address. */
const exact = (address: number): number => Math.min(address, Number.MAX_SAFE_INTEGER);

/** Every stack in pprof's format, with its names, so that the reader needs no binary. */
export function toPprof(
  { tree, sampleBytes, readings, snapshot }: Survey,
  code: Code[][],
  raw: RawProfile,
): Buffer {
  // A snapshot knows nothing of the blocks that have been freed.
  const measures = MEASURES.filter(([type]) => snapshot.length === 0 || type.startsWith('inuse'));
  const stringTable = new StringTable();
  const text = (value: string): number => stringTable.dedup(value);
  const functions = new Numbering(['', '']);
  const unknown = code.length + 1;
  // A frame has the address in its file, and pprof wants that in memory.
  const addressOf = ([module, address]: [number, number] = [0, 0]): number =>
    exact(address + (tree.modules[module - 1]?.numbers[2] ?? 0));
  const location = [...code, [{ function: '[unknown]', file: '', line: 0 }]].map((places, frame) => ({
    id: frame + 1,
    mappingId: tree.frames[frame]?.[0] ?? 0,
    address: addressOf(tree.frames[frame]),
    line: places.map((place) => ({
      functionId: functions.numberOf([place.function, place.file]),
      line: place.line,
    })),
  }));
  const sample = raw.stacks.flatMap((usage, stack) => {
    if (usage[0] === 0) return [];
    const frames = framesOf(tree, stack).map((frame) => frame + 1);
    return {
      locationId: frames.length > 0 ? frames : [unknown],
      value: measures.map(([, , index]) => usage[index]),
    };
  });
  const named = { hasFunctions: true, hasFilenames: true, hasLineNumbers: true, hasInlineFrames: true };
  const profile = new Profile({
    sampleType: measures.map(([type, unit]) => ({ type: text(type), unit: text(unit) })),
    defaultSampleType: text('inuse_space'),
    periodType: { type: text('space'), unit: text('bytes') },
    period: Math.max(sampleBytes, 1),
    durationNanos: 1000 * (readings.at(-1)?.[1] ?? 0),
    mapping: tree.modules.map(({ numbers: [start = 0, end = 0], texts }, index) => ({
      id: index + 1,
      memoryStart: exact(start),
      memoryLimit: exact(end),
      filename: text(texts[0]),
      buildId: text(texts[1]),
      ...named,
    })),
    function: functions.values.slice(1).map(([name = '', file = ''], index) => ({
      id: index + 1,
      name: text(name),
      filename: text(file),
    })),
    location,
    sample,
    stringTable,
  });
  return gzipSync(profile.encode());
}
