// Copies an allocator or the recorder out of the package, for a machine or an image that has no Node.

import { createHash } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync } from 'node:fs';
import { basename, dirname, join, posix } from 'node:path';
import { HeapsmithError, invalid, messageOf, UsageError } from '../errors.js';
import { checkOptions, flag, text } from '../options.js';
import { includeDirectory, packageRoot } from '../paths.js';
import { byVersion } from '../platform.js';
import { installFiles } from '../save-file.js';
import * as z from '../zod.js';
import { type Allocator, isBrug } from './catalogue.js';
import { readNeeds } from './elf.js';
import { environmentOf, findBase, loadedByMode } from './environment.js';
import { isPlain, plainName } from './loadable-path.js';
import { findAllocator, locate, pathVariableOf } from './locate.js';
import { fileFor, findTarget, OLDEST, OWN_TARGET, type Target, usesMusl } from './targets.js';

const USUAL_PREFIX = '/opt/heapsmith';

export interface ExportAllocatorOptions {
  /** The allocator under `brug` or `customnew`. */
  base?: string | undefined;
  /** Its settings, such as `{ ANVIL_WARM_MS: '5000' }`. */
  variables?: Readonly<Record<string, string>> | undefined;
  /** Where the files will be when the program runs; by default `/opt/heapsmith`. */
  prefix?: string | undefined;
  /** For `anvil`: `x86_64-linux-gnu`, the default, or `aarch64-linux-gnu`, `x86_64-linux-musl` or `aarch64-linux-musl`. */
  target?: string | undefined;
  /** For `anvil`: its static archive and `heapsmith/anvil.h`, in place of the library to preload. */
  static?: boolean | undefined;
}

export interface ExportedAllocator {
  /** In the folder: each library, its licence and its checksum. None for glibc's own settings. */
  files: string[];
  prefix: string;
  /** What the program needs, once the files are at `prefix`. */
  environment: Record<string, string>;
  target: Target;
  /** The oldest kernel, where they are all Heapsmith's own. */
  linux: string | undefined;
  /** The oldest glibc that loads them all. */
  glibc: string | undefined;
  /** In its place, for a target with musl. */
  musl: string | undefined;
  /** What they need beyond libc. */
  libraries: string[];
  /** The version that libstdc++ must have, if that is one of those. */
  glibcxx: string | undefined;
  warnings: string[];
}

const SETTINGS = 'names of variables other than LD_PRELOAD, each with one line of text';
const settings = z.record(
  z.string().regex(/^(?!LD_PRELOAD$)[A-Za-z_]\w*$/),
  z.string(SETTINGS).regex(/^\P{Cc}*$/u),
  SETTINGS,
);

const OF_LIBC = /^(ld-linux-[\w-]+|lib(c|m|dl|rt|pthread))\.so(\.|$)/;

/** It is preloaded as an allocator is. Sampling is the way to record a service. */
const RECORDER: Allocator = {
  name: 'recorder',
  kind: 'custom',
  summary: 'writes a trace',
  library: { from: 'build', file: 'librecorder.so' },
  switches: { HEAPSMITH_TRACE_FILE: '/var/tmp/heapsmith.trace', HEAPSMITH_TRACE_SAMPLE: '512K' },
};

const isOwn = ({ library }: Allocator): boolean => library.from === 'build';

function licenceOf(allocator: Allocator, path: string): string | undefined {
  const file = isOwn(allocator) ? join(packageRoot, 'LICENSE') : join(dirname(path), 'copyright');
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

function prefixOf(given: string | undefined): string {
  const prefix = posix.normalize(given ?? USUAL_PREFIX).replace(/(?<=.)\/$/, '');
  if (!isPlain(prefix))
    throw invalid('prefix', 'an absolute path with no space, colon or other special character', given);
  return prefix;
}

function checkForm({ name, kind }: Allocator, target: Target, isStatic: boolean): void {
  if (kind === 'general') return;
  if (target !== OWN_TARGET)
    throw new UsageError(
      `only anvil is built for ${target}; choose that, or for ${name} leave the target out`,
    );
  if (isStatic)
    throw new UsageError(`only anvil has a static archive; choose that, or export ${name} to preload`);
}

type Needs = Pick<ExportedAllocator, 'linux' | 'glibc' | 'musl' | 'libraries' | 'glibcxx'>;

function needsOf(copied: ReadonlyMap<string, Allocator>, target: Target): Needs {
  const needs = [...copied.keys()].flatMap((path) => readNeeds(path) ?? []);
  const owned = [...copied.values()].map(isOwn);
  const newest = (versions: (string | undefined)[]): string | undefined =>
    versions
      .flatMap((version) => version ?? [])
      .sort(byVersion)
      .at(-1);
  const glibc = newest([...needs.map((each) => each.glibc), owned.includes(true) ? OLDEST.glibc : undefined]);
  return {
    linux: owned.length > 0 && !owned.includes(false) ? OLDEST.linux : undefined,
    glibc: usesMusl(target) ? undefined : glibc,
    musl: usesMusl(target) ? OLDEST.musl : undefined,
    libraries: [...new Set(needs.flatMap(({ libraries }) => libraries))].filter(
      (each) => !OF_LIBC.test(each),
    ),
    glibcxx: newest(needs.map(({ glibcxx }) => glibcxx)),
  };
}

/**
 * Copies the libraries of an allocator, or of `recorder`, into a folder. One that is there is replaced, and a program
 * that is using it runs on.
 */
export function exportAllocator(
  name: string,
  folder: string,
  options: ExportAllocatorOptions = {},
): ExportedAllocator {
  checkOptions(options, { base: text, prefix: text, variables: settings, target: text, static: flag });
  const { base, variables, static: isStatic = false } = options;
  if (isStatic && options.prefix !== undefined)
    throw new UsageError(
      'a static archive becomes part of the program, and has no place at run time; leave the prefix out',
    );
  const prefix = prefixOf(options.prefix);
  const target = findTarget(options.target ?? OWN_TARGET);
  const found = String(name).trim().toLowerCase() === RECORDER.name ? RECORDER : findAllocator(name);
  const allocator = { ...found, ...(variables && { variables }) };
  checkForm(allocator, target, isStatic);
  const preloaded = base === undefined ? [allocator] : [allocator, findBase(base, allocator)];
  const nameOf = (path: string): string => plainName(basename(path));
  const placeOf = (path: string): string => posix.join(prefix, nameOf(path));
  const environment = environmentOf(allocator, { base, inherited: {} }, placeOf);
  const loaded = preloaded.some(isBrug) ? loadedByMode(environment) : [];

  const files = new Map<string, string | Buffer>();
  const [copied, warnings] = [new Map<string, Allocator>(), new Set<string>()];
  for (const each of [...preloaded, ...loaded]) {
    const path =
      each.kind === 'general' ? fileFor(target, isStatic ? 'libanvil.a' : 'libanvil.so') : locate(each).path;
    if (!path) continue;
    copied.set(path, each);
    if (loaded.includes(each)) environment[pathVariableOf(each.name)] = placeOf(path);
    const [file, bytes, licence] = [nameOf(path), readFileSync(path), licenceOf(each, path)];
    files.set(file, bytes);
    files.set(`${file}.sha256`, `${createHash('sha256').update(bytes).digest('hex')}  ${file}\n`);
    if (licence) files.set(`${file}.LICENSE`, readFileSync(licence));
    else warnings.add(`${path} is not from this package, and has no licence beside it; add that yourself`);
  }
  if (isStatic) {
    files.set('heapsmith/anvil.h', readFileSync(join(includeDirectory, 'heapsmith', 'anvil.h')));
    delete environment.LD_PRELOAD;
  }
  if (files.size > 0) makeFolder(folder);
  if (isStatic) makeFolder(join(folder, 'heapsmith'));
  installFiles([...files].map(([file, contents]) => [join(folder, file), contents]));
  return {
    files: [...files.keys()],
    prefix,
    environment,
    target,
    ...needsOf(copied, target),
    warnings: [...warnings],
  };
}
