import { catalogue } from '../allocators/catalogue.js';
import { allocatorPath, asAssignments } from '../allocators/environment.js';
import { checkLabels } from '../allocators/labels.js';
import { findAllocator } from '../allocators/locate.js';
import { invalid } from '../errors.js';
import type { Variant } from '../measure/workload.js';

function candidate(allocator: string, base?: string, variables: Record<string, string> = {}): Variant {
  const name = [allocator, ...(base ? ['over', base] : []), ...asAssignments(variables)].join(' ');
  return { name, allocator, base, variables };
}

export const DEFAULT: Variant = candidate('glibc');

const BASES = catalogue
  .filter(({ kind, library }) => kind === 'stock' && library.from !== 'libc')
  .map(({ name }) => name);

/** Each differs from the others in kind. The likeliest come first, for a budget that does not reach them all. */
export const STARTING_POINTS: readonly Variant[] = [
  candidate('anvil'),
  candidate('brug'),
  ...BASES.map((base) => candidate(base)),
  candidate('customnew', 'brug'),
  ...catalogue.filter(({ kind }) => kind === 'huge-pages').map(({ name }) => candidate(name)),
  ...['anvil', ...BASES].map((base) => candidate('brug', base)),
  candidate('customnew'),
  candidate('brug-template'),
  candidate('brug-template', undefined, { BRUG_TEMPLATE: '0-1K:mimalloc,1K-128K:glibc,128K-:mremap' }),
];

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

const ANVIL_SETTINGS = {
  ANVIL_HUGE_PAGES: ['off'],
  ANVIL_WARM_MS: ['0', '10000'],
};
const BRUG_SETTINGS = {
  BRUG_HUGE_PAGES: ['off'],
  BRUG_CACHE_SIZE: ['0', '512M'],
  BRUG_SWITCH_POINT: ['32K', '4M'],
};
const POOL_SETTINGS = {
  CUSTOMNEW_MALLOC: ['on'],
  CUSTOMNEW_THRESHOLD: ['512'],
  CUSTOMNEW_HUGE_PAGES: ['off'],
};

/** The candidates that set one more variable. */
export function neighboursOf({ allocator, base, variables }: Variant): Variant[] {
  const settings = {
    ...(allocator === 'customnew' && POOL_SETTINGS),
    ...([allocator, base].some((name) => name?.startsWith('brug')) && BRUG_SETTINGS),
    ...([allocator, base].includes('anvil') && ANVIL_SETTINGS),
  };
  return Object.entries(settings)
    .filter(([name]) => !(name in variables))
    .flatMap(([name, values]) =>
      values.map((value) => candidate(allocator, base, { ...variables, [name]: value })),
    );
}

/** The libraries and settings that it is made of. */
export function partsOf({ allocator, base, variables }: Variant): string[] {
  return [allocator, ...(base ? [base] : []), ...asAssignments(variables)];
}

export function isPartOf(plain: Variant, whole: Variant): boolean {
  return plain !== whole && partsOf(plain).every((part) => partsOf(whole).includes(part));
}
