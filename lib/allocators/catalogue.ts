/**
 * `stock`: a general allocator as it ships. `huge-pages`: the same with huge pages on. `lean`: the same, set to give memory back.
 * `current`: a later release of a stock one, as it ships; Brug's modes and the papers' targets keep the stock one.
 * `general`: ours, for any program. `growth`: ours, for blocks that grow. `composed`: ours, a classic design built from heap layers.
 * `pools`: ours, for small objects. `heap`: ours, for use from code; it cannot be preloaded.
 * `custom`: a library that the user named by its path. `in-process`: a heap inside a suite's own workload.
 */
export type AllocatorKind =
  | 'stock'
  | 'current'
  | 'huge-pages'
  | 'lean'
  | 'general'
  | 'growth'
  | 'composed'
  | 'pools'
  | 'heap'
  | 'custom'
  | 'in-process';

/** Where an allocator's library comes from. */
export type LibrarySource =
  | { from: 'libc' }
  /** With no `version`, it is Heapsmith's own code. */
  | { from: 'workload'; version?: string }
  | { from: 'addon' }
  | { from: 'build'; file: string }
  /** The system's copy is taken only if its version is `least` or later. */
  | { from: 'vendor'; name: string; filePrefix: string; least?: string }
  | { from: 'path'; path: string };

/** One or more entries for a variable that holds a list, to which the user's own entries are joined. */
export interface ListSetting {
  variable: string;
  value: string;
  separator: string;
}

/** In the order of `jeff_variant`. */
export const JEFF_VARIANTS = ['compaction', 'no-compaction', 'smallest-headers'] as const;
export type JeffVariant = (typeof JEFF_VARIANTS)[number];

export interface Allocator {
  name: string;
  kind: AllocatorKind;
  summary: string;
  library: LibrarySource;
  setting?: ListSetting;
  /** Variables that make it what it is, and so stay under a variant's own. */
  switches?: Readonly<Record<string, string>>;
  /** Variables that it sets outright. */
  variables?: Readonly<Record<string, string>>;
  /** The Brug mode that it starts in. */
  mode?: 'template' | 'auto';
  /** Which Jeff it is. */
  variant?: JeffVariant;
  /** It hands some blocks to a base, which may be Anvil or any stock allocator; under pools, Brug too. */
  takesBase?: boolean;
  /** It spends a page and a system call on every block, however small. */
  pagePerBlock?: boolean;
  /** Its name was free to be a label in an earlier release, and so still is. Such a label takes its place. */
  yieldsToLabel?: boolean;
}

const brug: LibrarySource = { from: 'build', file: 'libbrug.so' };
const jemalloc: LibrarySource = { from: 'vendor', name: 'jemalloc', filePrefix: 'libjemalloc.so.' };
const mimalloc: LibrarySource = { from: 'vendor', name: 'mimalloc', filePrefix: 'libmimalloc.so.' };

/** Every allocator that Heapsmith knows. Commands, benchmarks and tests all read this table. */
export const catalogue: readonly Allocator[] = [
  { name: 'glibc', kind: 'stock', summary: "the system's malloc (ptmalloc2)", library: { from: 'libc' } },
  { name: 'jemalloc', kind: 'stock', summary: 'jemalloc', library: jemalloc },
  { name: 'mimalloc', kind: 'stock', summary: 'mimalloc', library: mimalloc },
  {
    name: 'tcmalloc',
    kind: 'stock',
    summary: "gperftools' tcmalloc",
    library: { from: 'vendor', name: 'tcmalloc', filePrefix: 'libtcmalloc_minimal.so.' },
  },
  {
    name: 'mimalloc3',
    kind: 'current',
    summary: 'mimalloc 3.4 or later',
    library: { from: 'vendor', name: 'mimalloc3', filePrefix: 'libmimalloc.so.3', least: '3.4' },
    yieldsToLabel: true,
  },
  {
    name: 'glibc-thp',
    kind: 'huge-pages',
    summary: 'glibc with huge pages on',
    library: { from: 'libc' },
    setting: { variable: 'GLIBC_TUNABLES', value: 'glibc.malloc.hugetlb=1', separator: ':' },
  },
  {
    name: 'jemalloc-thp',
    kind: 'huge-pages',
    summary: 'jemalloc with huge pages on',
    library: jemalloc,
    setting: { variable: 'MALLOC_CONF', value: 'thp:always', separator: ',' },
  },
  {
    name: 'mimalloc-thp',
    kind: 'huge-pages',
    summary: 'mimalloc with huge pages on',
    library: mimalloc,
    // 2.0 knows only the first name. Later versions prefer the second, and 3.4 has huge pages on without it.
    switches: { MIMALLOC_LARGE_OS_PAGES: '1', MIMALLOC_ALLOW_LARGE_OS_PAGES: '1' },
  },
  {
    name: 'glibc-lean',
    kind: 'lean',
    summary: 'glibc with two arenas, and fixed trim and mmap thresholds',
    library: { from: 'libc' },
    // The thresholds are glibc's initial ones. Setting them stops it raising them as large blocks are freed.
    switches: { MALLOC_ARENA_MAX: '2', MALLOC_TRIM_THRESHOLD_: '131072', MALLOC_MMAP_THRESHOLD_: '131072' },
  },
  {
    name: 'jemalloc-lean',
    kind: 'lean',
    summary: 'jemalloc with a thread that gives memory back within a second',
    library: jemalloc,
    setting: { variable: 'MALLOC_CONF', value: 'background_thread:true,dirty_decay_ms:1000', separator: ',' },
  },
  {
    name: 'anvil',
    kind: 'general',
    summary: "Heapsmith's own allocator, for any program",
    library: { from: 'build', file: 'libanvil.so' },
  },
  {
    name: 'mremap',
    kind: 'growth',
    summary: 'one mapping for every block, resized by mremap',
    library: { from: 'build', file: 'libmremap.so' },
    pagePerBlock: true,
  },
  {
    name: 'brug',
    kind: 'growth',
    summary: 'large blocks grow in mappings, small ones stay in a base',
    library: brug,
    takesBase: true,
  },
  {
    name: 'brug-template',
    kind: 'growth',
    summary: 'Brug with an allocator for each range of sizes',
    library: brug,
    takesBase: true,
    mode: 'template',
  },
  {
    name: 'brug-auto',
    kind: 'growth',
    summary: 'Brug choosing allocators by measured cost',
    library: brug,
    takesBase: true,
    mode: 'auto',
  },
  {
    name: 'kingsley',
    kind: 'composed',
    summary: 'a free list for each power of two',
    library: { from: 'build', file: 'libkingsley.so' },
  },
  {
    name: 'kingsley-coalescing',
    kind: 'composed',
    summary: 'powers of two that split and merge',
    library: { from: 'build', file: 'libkingsley-coalescing.so' },
  },
  {
    name: 'lea',
    kind: 'composed',
    summary: 'quick lists over coalescing best fit, for each thread',
    library: { from: 'build', file: 'liblea.so' },
  },
  {
    name: 'customnew',
    kind: 'pools',
    summary: "pools for the small objects of C++'s new",
    library: { from: 'build', file: 'libcustomnew.so' },
    takesBase: true,
  },
  {
    name: 'linked-pool',
    kind: 'heap',
    summary: 'linked pools to 1 KiB, then malloc',
    library: { from: 'addon' },
  },
  { name: 'bit-pool', kind: 'heap', summary: 'bit pools to 1 KiB, then malloc', library: { from: 'addon' } },
  {
    name: 'jeff',
    kind: 'heap',
    summary: 'a compacting heap in a fixed buffer',
    library: { from: 'addon' },
    variant: 'compaction',
  },
  {
    name: 'jeff-no-compaction',
    kind: 'heap',
    summary: 'Jeff that never moves a block',
    library: { from: 'addon' },
    variant: 'no-compaction',
  },
  {
    name: 'jeff-smallest',
    kind: 'heap',
    summary: 'Jeff with the smallest headers',
    library: { from: 'addon' },
    variant: 'smallest-headers',
  },
];

/** The names of those that are of any of the kinds, in the catalogue's order. */
export function namesOfKind(...kinds: AllocatorKind[]): string[] {
  return catalogue.filter(({ kind }) => kinds.includes(kind)).map(({ name }) => name);
}

export function isBrug({ library }: Allocator): boolean {
  return library.from === 'build' && library.file === 'libbrug.so';
}

/** Whether it can be the base of any allocator that takes one. */
export function isBase({ kind }: Allocator): boolean {
  return kind === 'stock' || kind === 'current' || kind === 'general';
}

/** Whether it is a stock allocator under settings that a process must start with. */
export function isSetting({ kind }: Allocator): boolean {
  return kind === 'huge-pages' || kind === 'lean';
}

export function isPreloadable({ library }: Allocator): boolean {
  return library.from !== 'addon';
}
