// The settings that `tune` tries. A profile may hold the variables of these, and those of our own allocators.

import { type Allocator, isBrug } from '../allocators/catalogue.js';
import { findAllocator, locate } from '../allocators/locate.js';
import { HeapsmithError } from '../errors.js';

/** The values to try, for each variable; for jemalloc, each option of `MALLOC_CONF`. */
type Settings = Readonly<Record<string, readonly string[]>>;

export const JEMALLOC_VARIABLE = 'MALLOC_CONF';

const ANVIL = { ANVIL_HUGE_PAGES: ['off'], ANVIL_WARM_MS: ['0', '100', '10000'], ANVIL_BACKGROUND: ['off'] };
const BRUG = { BRUG_HUGE_PAGES: ['off'], BRUG_CACHE_SIZE: ['0', '512M'], BRUG_SWITCH_POINT: ['32K', '4M'] };
const POOLS = { CUSTOMNEW_MALLOC: ['on'], CUSTOMNEW_THRESHOLD: ['512'], CUSTOMNEW_HUGE_PAGES: ['off'] };
const GLIBC = {
  MALLOC_ARENA_MAX: ['1', '2'],
  MALLOC_TRIM_THRESHOLD_: ['131072', '1073741824'],
  MALLOC_MMAP_THRESHOLD_: ['33554432'],
  MALLOC_TOP_PAD_: ['67108864'],
};
const JEMALLOC = {
  background_thread: ['true'],
  dirty_decay_ms: ['0', '-1'],
  narenas: ['1'],
  metadata_thp: ['auto'],
};
/** 2.1 renamed it. */
const [MIMALLOC, OLD_MIMALLOC] = [
  { MIMALLOC_PURGE_DELAY: ['0', '10000'] },
  { MIMALLOC_DECOMMIT_DELAY: ['0', '10000'] },
];
const TCMALLOC = { TCMALLOC_RELEASE_RATE: ['0', '10'], TCMALLOC_AGGRESSIVE_DECOMMIT: ['true'] };

const OURS = /^(ANVIL_|BRUG_(?!PROFILE$)|CUSTOMNEW_)[A-Z_]+$/;
const STOCK_VARIABLES = Object.keys({ ...GLIBC, ...MIMALLOC, ...OLD_MIMALLOC, ...TCMALLOC });

export function isOurs(variable: string): boolean {
  return OURS.test(variable);
}

/** A profile may have come from anywhere, so nothing in it may name a file or load code. */
export function suitsProfile(variable: string, value: string): boolean {
  const isTried = (entry: string): boolean =>
    Object.hasOwn(JEMALLOC, /^(\w+):[\w-]+$/.exec(entry)?.[1] ?? '');
  return variable === JEMALLOC_VARIABLE
    ? value.split(',').every(isTried)
    : (isOurs(variable) || STOCK_VARIABLES.includes(variable)) && /^[\w:,.-]*$/.test(value);
}

function mimallocSettings(allocator: Allocator): Settings {
  try {
    return /(^| )2\.0\./.test(locate(allocator).version) ? OLD_MIMALLOC : MIMALLOC;
  } catch (error) {
    if (error instanceof HeapsmithError) return {};
    throw error;
  }
}

function ourSettings(allocator: Allocator): Settings {
  return isBrug(allocator) ? BRUG : ({ general: ANVIL, pools: POOLS }[allocator.kind as string] ?? {});
}

function stockSettings(allocator: Allocator): Settings {
  const { library } = allocator;
  const family = library.from === 'vendor' ? library.name : library.from;
  return family.startsWith('mimalloc')
    ? mimallocSettings(allocator)
    : ({ libc: GLIBC, jemalloc: JEMALLOC, tcmalloc: TCMALLOC }[family] ?? {});
}

/** Each set of variables that has one setting more than `variables`. */
export function withOneMore(
  name: string,
  base: string | undefined,
  variables: Readonly<Record<string, string>>,
): Record<string, string>[] {
  const allocator = findAllocator(name);
  const settings = {
    ...ourSettings(allocator),
    ...(base && ourSettings(findAllocator(base))),
    ...stockSettings(allocator),
  };
  const options = variables[JEMALLOC_VARIABLE];
  const taken = [
    ...Object.keys({ ...allocator.switches, ...variables }),
    ...[allocator.setting?.value, options].flatMap((list) => list?.match(/\w+(?=:)/g) ?? []),
  ];
  return Object.entries(settings)
    .filter(([key]) => !taken.includes(key))
    .flatMap(([key, values]) =>
      values.map((value) =>
        key in JEMALLOC
          ? { ...variables, [JEMALLOC_VARIABLE]: `${options ? `${options},` : ''}${key}:${value}` }
          : { ...variables, [key]: value },
      ),
    );
}
