// Copies an allocator out of the package, for a machine or an image that has no Node.

import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join, posix } from 'node:path';
import { HeapsmithError, invalid, messageOf } from '../errors.js';
import { checkOptions, text } from '../options.js';
import { packageRoot } from '../paths.js';
import { byVersion } from '../platform.js';
import { installFiles } from '../save-file.js';
import * as z from '../zod.js';
import { type Allocator, catalogue, isBrug } from './catalogue.js';
import { readNeeds } from './elf.js';
import { environmentOf, findBase } from './environment.js';
import { isPlain, plainName } from './loadable-path.js';
import { findAllocator, locate, pathVariableOf } from './locate.js';

const USUAL_PREFIX = '/opt/heapsmith';

export interface ExportAllocatorOptions {
  /** The allocator under `brug` or `customnew`. */
  base?: string | undefined;
  /** Its settings, such as `{ ANVIL_WARM_MS: '5000' }`. */
  variables?: Readonly<Record<string, string>> | undefined;
  /** Where the files will be when the program runs; by default `/opt/heapsmith`. */
  prefix?: string | undefined;
}

export interface ExportedAllocator {
  /** In the folder: each library, its licence and its checksum. None for glibc's own settings. */
  files: string[];
  prefix: string;
  /** What the program needs, once the files are at `prefix`. */
  environment: Record<string, string>;
  /** The oldest glibc that loads them all. */
  glibc: string | undefined;
  /** What they need beyond glibc. */
  libraries: string[];
  warnings: string[];
}

const SETTINGS = 'names of variables other than LD_PRELOAD, each with one line of text';
const settings = z.record(
  z.string().regex(/^(?!LD_PRELOAD$)[A-Za-z_]\w*$/),
  z.string(SETTINGS).regex(/^\P{Cc}*$/u),
  SETTINGS,
);

const OF_GLIBC = /^(ld-linux-x86-64|lib(c|m|dl|rt|pthread))\.so\./;

/** The allocators that Brug is sure to load by itself, which `auto` is not. */
function loadedByMode({ BRUG_ALLOC, BRUG_TEMPLATE }: Record<string, string>): Allocator[] {
  const preset = BRUG_ALLOC?.toLowerCase() === 'template' ? 'jemalloc' : '';
  const named = `${BRUG_ALLOC} ${BRUG_TEMPLATE ?? preset}`.toLowerCase();
  return catalogue.filter(
    ({ name, kind, library }) => kind === 'stock' && library.from === 'vendor' && named.includes(name),
  );
}

function licenceOf({ library }: Allocator, path: string): string | undefined {
  const file = library.from === 'build' ? join(packageRoot, 'LICENSE') : join(dirname(path), 'copyright');
  return existsSync(file) ? file : undefined;
}

function makeFolder(folder: string): void {
  if (typeof folder !== 'string' || !folder.trim()) throw invalid('folder', 'a path', folder);
  try {
    mkdirSync(folder, { recursive: true });
  } catch (error) {
    throw new HeapsmithError(`cannot make the folder ${folder} (${messageOf(error)}); choose another`);
  }
}

/** Copies an allocator's libraries into a folder. One that is there is replaced, and a program that is using it runs on. */
export function exportAllocator(
  name: string,
  folder: string,
  options: ExportAllocatorOptions = {},
): ExportedAllocator {
  checkOptions(options, { base: text, prefix: text, variables: settings });
  const { base, variables } = options;
  const prefix = posix.normalize(options.prefix ?? USUAL_PREFIX).replace(/(?<=.)\/$/, '');
  if (!isPlain(prefix))
    throw invalid(
      'prefix',
      'an absolute path with no space, colon or other special character',
      options.prefix,
    );
  const allocator = { ...findAllocator(name), ...(variables && { variables }) };
  const preloaded = base === undefined ? [allocator] : [allocator, findBase(base, allocator)];
  const nameOf = (path: string): string => plainName(basename(path));
  const placeOf = (path: string): string => posix.join(prefix, nameOf(path));
  const environment = environmentOf(allocator, { base, inherited: {} }, placeOf);
  const loaded = preloaded.some(isBrug) ? loadedByMode(environment) : [];

  const files = new Map<string, string | Buffer>();
  const [paths, warnings] = [new Set<string>(), new Set<string>()];
  for (const each of [...preloaded, ...loaded]) {
    const { path } = locate(each);
    if (!path) continue;
    paths.add(path);
    if (loaded.includes(each)) environment[pathVariableOf(each.name)] = placeOf(path);
    const [file, bytes, licence] = [nameOf(path), readFileSync(path), licenceOf(each, path)];
    files.set(file, bytes);
    files.set(`${file}.sha256`, `${createHash('sha256').update(bytes).digest('hex')}  ${file}\n`);
    if (licence) files.set(`${file}.LICENSE`, readFileSync(licence));
    else warnings.add(`${path} is not from this package, and has no licence beside it; add that yourself`);
  }
  if (files.size > 0) makeFolder(folder);
  installFiles([...files].map(([file, contents]) => [join(folder, file), contents]));

  const needs = [...paths].flatMap((path) => readNeeds(path) ?? []);
  return {
    files: [...files.keys()],
    prefix,
    environment,
    glibc: needs
      .flatMap(({ glibc }) => glibc ?? [])
      .sort(byVersion)
      .at(-1),
    libraries: [...new Set(needs.flatMap(({ libraries }) => libraries))].filter(
      (each) => !OF_GLIBC.test(each),
    ),
    warnings: [...warnings],
  };
}
