import { invalid } from '../errors.js';
import { type CallTree, framesOf, type RawProfile } from './engine.js';
import type { Place } from './names.js';

/** Where each is in a `Usage`. */
const WEIGHTS = { allocations: 0, bytes: 1, temporary: 2, leaked: 4, peak: 8 } as const;
export type StackWeight = keyof typeof WEIGHTS;

export function findWeight(name: string): StackWeight {
  const weight = name.toLowerCase();
  if (!Object.hasOwn(WEIGHTS, weight))
    throw invalid('weight', `one of ${Object.keys(WEIGHTS).join(', ')}`, name);
  return weight as StackWeight;
}

/** The lines that flame-graph tools read: the functions from the outermost, and a number. */
export function* collapsedStacks(
  tree: CallTree,
  frames: Place[][],
  raw: RawProfile,
  weight: StackWeight,
): Iterable<string> {
  const names = frames.map((places) =>
    places
      .map((place) => place.function.replace(/[;\p{Cc}]/gu, ':'))
      .reverse()
      .join(';'),
  );
  for (const [index, usage] of raw.stacks.entries()) {
    if (usage[WEIGHTS[weight]] === 0) continue;
    const stack = framesOf(tree, index).map((frame) => names[frame]);
    yield `${stack.reverse().join(';') || '[unknown]'} ${usage[WEIGHTS[weight]]}\n`;
  }
}
