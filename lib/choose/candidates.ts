import { type AllocatorKind, catalogue, isBase, namesOfKind } from '../allocators/catalogue.js';
import { allocatorPath, asAssignments } from '../allocators/environment.js';
import { checkLabels } from '../allocators/labels.js';
import { findAllocator } from '../allocators/locate.js';
import { invalid } from '../errors.js';
import { isMemoryGoal } from '../measure/metrics.js';
import type { Goal } from '../measure/result.js';
import type { Variant } from '../measure/workload.js';
import { JEMALLOC_VARIABLE, withOneMore } from './settings.js';

function candidate(allocator: string, base?: string, variables: Record<string, string> = {}): Variant {
  const name = [allocator, ...(base ? ['over', base] : []), ...asAssignments(variables)].join(' ');
  return { name, allocator, base, variables };
}

export const DEFAULT: Variant = candidate('glibc');

const BASES = catalogue
  .filter(({ kind, library }) => kind === 'stock' && library.from !== 'libc')
  .map(({ name }) => name);

const ofKind = (kind: AllocatorKind): Variant[] => namesOfKind(kind).map((name) => candidate(name));

/** Each differs from the others in kind. The likeliest come first, for a budget that does not reach them all. */
export function usualStartingPoints(goal: Goal): Variant[] {
  return [
    candidate('anvil'),
    ...(isMemoryGoal(goal) ? ofKind('lean') : []),
    candidate('brug'),
    ...ofKind('current'),
    ...BASES.map((base) => candidate(base)),
    candidate('customnew', 'brug'),
    ...ofKind('huge-pages'),
    ...['anvil', ...BASES].map((base) => candidate('brug', base)),
    candidate('customnew'),
    candidate('brug-template'),
    candidate('brug-template', undefined, { BRUG_TEMPLATE: '0-1K:mimalloc,1K-128K:glibc,128K-:mremap' }),
  ];
}

/** The user's own starting points. A library is checked now, before any of the budget is spent. */
export function startingPointsOf(entries: readonly string[]): Variant[] {
  if (!Array.isArray(entries) || entries.length === 0)
    throw invalid('allocators', 'a list of one or more names', entries);
  checkLabels(entries);
  const points = entries.map((entry) => {
    const { name, library } = findAllocator(entry);
    if (library.from === 'path' || library.from === 'addon') allocatorPath(entry);
    return { ...candidate(library.from === 'path' ? library.path : name), name };
  });
  return points.filter(
    ({ name }, index) => name !== DEFAULT.name && points.findIndex((each) => each.name === name) === index,
  );
}

/** The candidates that have one setting more. */
export function neighboursOf({ allocator, base, variables }: Variant): Variant[] {
  return withOneMore(allocator, base, variables).map((more) => candidate(allocator, base, more));
}

/** Anvil, or a stock allocator, as it comes. */
export function isPlain({ allocator, variables }: Variant): boolean {
  return isBase(findAllocator(allocator)) && Object.keys(variables).length === 0;
}

/** The libraries and settings that it is made of. */
export function partsOf({ allocator, base, variables }: Variant): string[] {
  const { [JEMALLOC_VARIABLE]: options, ...others } = variables;
  return [allocator, ...(base ? [base] : []), ...asAssignments(others), ...(options?.split(',') ?? [])];
}

export function isPartOf(plain: Variant, whole: Variant): boolean {
  return plain !== whole && partsOf(plain).every((part) => partsOf(whole).includes(part));
}
