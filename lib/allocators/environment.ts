import { join } from 'node:path';
import { HeapsmithError, invalid, UsageError } from '../errors.js';
import { HOW_TO_BUILD, packageRoot } from '../paths.js';
import { type Allocator, catalogue, isBase, isBrug, isPreloadable, type ListSetting } from './catalogue.js';
import { loadablePath } from './loadable-path.js';
import { findAllocator, locate } from './locate.js';
import { whyTooNew } from './needs.js';

export type Environment = Readonly<Record<string, string | undefined>>;

export interface EnvironmentOptions {
  /** The allocator under `brug` or `customnew`. By default, the one that the program already has. */
  base?: string | undefined;
  /** The environment whose own entries are kept. By default, this process's. */
  inherited?: Environment;
}

export function findBase(name: string, above?: Allocator): Allocator {
  const bases = catalogue.filter((row) => isBase(row) || (above?.kind === 'pools' && isBrug(row)));
  const base = bases.find((candidate) => candidate.name === String(name).trim().toLowerCase());
  if (!base) throw invalid('base', `one of ${bases.map((row) => row.name).join(', ')}`, name);
  return base;
}

/** For `LD_PRELOAD` on this machine. A library that is too new for it would keep every program from starting. */
function usableHere(path: string): string {
  const why = whyTooNew(path);
  const remedy = path.startsWith(join(packageRoot, 'build'))
    ? HOW_TO_BUILD
    : "Install the system's own package of it, or build it here";
  if (why) throw new HeapsmithError(`${why}. ${remedy}`);
  return loadablePath(path);
}

function preloadEntry(allocator: Allocator, placeOf = usableHere): string | undefined {
  if (!isPreloadable(allocator))
    throw new UsageError(`${allocator.name} cannot be preloaded; use it from C++, or through openHeap`);
  const { path } = locate(allocator);
  return path && placeOf(path);
}

/** The library to put in `LD_PRELOAD` for an allocator. */
export function allocatorPath(name: string): string {
  const path = preloadEntry(findAllocator(name));
  if (!path)
    throw new UsageError(`${name} has no library to preload; \`heapsmith env ${name}\` prints what it needs`);
  return path;
}

/** The variables that make a program use an allocator. Lists keep the entries that they already have. */
export function allocatorEnvironment(name: string, options: EnvironmentOptions = {}): Record<string, string> {
  return environmentOf(findAllocator(name), options);
}

/** `placeOf` gives the path under which the program will find a library. */
export function environmentOf(
  allocator: Allocator,
  options: EnvironmentOptions,
  placeOf = usableHere,
): Record<string, string> {
  const { inherited = process.env } = options;
  const base = options.base === undefined ? undefined : findBase(options.base, allocator);
  if (base && !allocator.takesBase) {
    const takers = catalogue.filter((row) => row.takesBase).map((row) => row.name);
    throw new UsageError(
      `${allocator.name} takes no base; leave the base out, or choose ${takers.join(' or ')}`,
    );
  }

  const variables: Record<string, string> = {};
  const ours = [preloadEntry(allocator, placeOf), base && preloadEntry(base, placeOf)].filter(Boolean);
  if (ours.length > 0) {
    const existing = inherited.LD_PRELOAD?.split(/[ :]/) ?? [];
    // Preloading libc puts its malloc ahead of one that the program links.
    const libc = base?.library.from === 'libc' ? ['libc.so.6'] : [];
    // The recorder passes each call on, and sees none from behind an allocator.
    const recorder = existing.filter((entry) => /(^|\/)librecorder[^/]*$/.test(entry));
    variables.LD_PRELOAD = [...new Set([...recorder, ...ours, ...existing, ...libc])]
      .filter(Boolean)
      .join(':');
  }
  const mode = allocator.mode ?? base?.mode;
  Object.assign(variables, mode && { BRUG_ALLOC: mode }, allocator.switches, allocator.variables);
  if (allocator.setting) {
    // The later entry of a list wins, and a variant's own should.
    const { variable, value, separator } = allocator.setting;
    const own = allocator.variables?.[variable];
    Object.assign(
      variables,
      joined({ variable, separator, value: own ? value + separator + own : value }, inherited),
    );
  }
  if (
    (isBrug(allocator) || (base && isBrug(base))) &&
    ['BRUG_ALLOC', 'BRUG_TEMPLATE', 'BRUG_PROFILE'].some((key) => variables[key] ?? inherited[key])
  )
    Object.assign(variables, roomForJemalloc(inherited));
  return variables;
}

/** The allocators that Brug is sure to load by itself, which `auto` is not. */
export function loadedByMode({ BRUG_ALLOC, BRUG_TEMPLATE }: Record<string, string>): Allocator[] {
  const preset = BRUG_ALLOC?.toLowerCase() === 'template' ? 'jemalloc' : '';
  const named = `${BRUG_ALLOC} ${BRUG_TEMPLATE ?? preset}`.toLowerCase();
  return catalogue.filter(
    ({ name, kind, library }) => kind === 'stock' && library.from === 'vendor' && named.includes(name),
  );
}

/** Throws, with the remedy, if one of those cannot be had here. Brug itself would go on without it. */
export function checkLoadedByMode(variables: Record<string, string>): void {
  for (const allocator of loadedByMode(variables)) preloadEntry(allocator);
}

function joined({ variable, value, separator }: ListSetting, inherited: Environment): Record<string, string> {
  const ours = value.split(separator);
  const others =
    inherited[variable]?.split(separator).filter((entry) => entry && !ours.includes(entry)) ?? [];
  return { [variable]: [...others, value].join(separator) };
}

/** Lets a process `dlopen` Debian's jemalloc, whose thread-local data does not fit the usual reserve. */
export function roomForJemalloc(inherited: Environment): Record<string, string> {
  if (inherited.GLIBC_TUNABLES?.includes('optional_static_tls')) return {};
  return joined(
    { variable: 'GLIBC_TUNABLES', value: 'glibc.rtld.optional_static_tls=4096', separator: ':' },
    inherited,
  );
}

export function asAssignments(environment: Environment): string[] {
  return Object.entries(environment).flatMap(([key, value]) =>
    value === undefined ? [] : `${key}=${value}`,
  );
}
