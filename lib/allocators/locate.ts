import { existsSync, readdirSync, readFileSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { HeapsmithError, invalid, UsageError } from '../errors.js';
import { readIfPresent } from '../files.js';
import { builtFile, packageRoot } from '../paths.js';
import { byVersion, checkPlatform, glibcVersion } from '../platform.js';
import { type Allocator, catalogue } from './catalogue.js';
import { readElf } from './elf.js';
import { parseLabelled } from './labels.js';
import { SYSTEM_DIRECTORIES, whyTooNew } from './needs.js';
import { libraryVersion } from './version.js';

export interface Library {
  /** Undefined where nothing is preloaded. */
  path: string | undefined;
  version: string;
}

export function heapsmithVersion(): string {
  return (JSON.parse(readFileSync(join(packageRoot, 'package.json'), 'utf8')) as { version: string }).version;
}

/** The catalogue's row for a name in any letter case, or a row for the path of a library or for `LABEL=PATH`. */
export function findAllocator(name: string): Allocator {
  const known = catalogue.find((allocator) => allocator.name === String(name).trim().toLowerCase());
  if (known) return known;
  const labelled = parseLabelled(name);
  if (labelled || (typeof name === 'string' && /\/|\.so(\.\d+)*$/.test(name))) {
    return {
      name: labelled?.label ?? name,
      kind: 'custom',
      summary: 'a library of yours',
      library: { from: 'path', path: labelled?.path ?? resolve(name) },
    };
  }
  const names = catalogue.map((row) => row.name).join(', ');
  throw invalid('allocator', `${names}, LABEL=PATH or the path of a library`, name);
}

/** Its file is read only if the version is asked for, which `run` never does. */
function libraryAt(path: string): Library {
  return {
    path,
    get version() {
      return libraryVersion(path);
    },
  };
}

function checkedLibrary(path: string, origin: string): Library {
  const refuse = (why: string): UsageError =>
    new UsageError(
      `${path} ${why}. ${origin} must be the path of an x86_64 shared library that defines malloc`,
    );
  if (!existsSync(path)) throw refuse('does not exist');
  const elf = statSync(path).isFile() ? readElf(path) : undefined;
  if (!elf?.x64 || !elf.sharedLibrary) throw refuse('is not an x86_64 shared library');
  if (elf.defines && !elf.defines.has('malloc') && !elf.defines.has('_Znwm'))
    throw refuse('is not an allocator');
  return libraryAt(path);
}

function fileIn(directory: string, prefix: string): string | undefined {
  const names = existsSync(directory) ? readdirSync(directory) : [];
  const name = names.sort().find((candidate) => candidate.startsWith(prefix));
  return name && join(directory, name);
}

/** The variable that names the library of a third-party allocator, for us and for Brug's modes. */
export function pathVariableOf(name: string): string {
  return `HEAPSMITH_${name.toUpperCase()}`;
}

function isAtLeast(path: string, least: string): boolean {
  const stated = / (\d[\d.]*)$/.exec(libraryVersion(path))?.[1];
  return stated !== undefined && byVersion(stated, least) >= 0;
}

/** In order: the user's own setting, the vendored copy, the system's. One that is too new for the system comes last. */
function thirdPartyLibrary(name: string, prefix: string, least?: string): Library {
  checkPlatform();
  const variable = pathVariableOf(name);
  const chosen = process.env[variable];
  if (chosen) return checkedLibrary(resolve(chosen), variable);

  const vendored = join(packageRoot, 'vendor', name);
  const foundIn = (directory: string): string | [] => fileIn(directory, prefix) ?? [];
  const paths = [
    ...[vendored].flatMap(foundIn),
    ...SYSTEM_DIRECTORIES.flatMap(foundIn).filter((each) => !least || isAtLeast(each, least)),
  ];
  const path = paths.find((each) => !whyTooNew(each)) ?? paths[0];
  if (path) {
    const recorded = dirname(path) === vendored ? readIfPresent(join(vendored, 'version')) : undefined;
    return recorded ? { path, version: recorded.trim() } : libraryAt(path);
  }
  throw new HeapsmithError(
    `${name} is not installed. Run \`sh scripts/vendor.sh allocator\` in ${packageRoot} (it needs apt), ` +
      `install ${least ? `version ${least} or later` : name} with the system's package manager, or set ${variable} to the path of its library`,
  );
}

/** Finds an allocator's library on this machine. Throws, with the remedy, if it is missing. */
export function locate({ library }: Allocator): Library {
  switch (library.from) {
    case 'libc':
      return {
        path: undefined,
        get version() {
          return glibcVersion();
        },
      };
    case 'workload':
      return { path: undefined, version: library.version ?? heapsmithVersion() };
    case 'addon':
      return { path: undefined, version: heapsmithVersion() };
    case 'build':
      return { path: builtFile(library.file), version: heapsmithVersion() };
    case 'vendor':
      return thirdPartyLibrary(library.name, library.filePrefix, library.least);
    case 'path':
      return checkedLibrary(library.path, 'An allocator that is not in the catalogue');
  }
}
