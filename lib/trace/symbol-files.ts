// The file that can name a module's addresses: the module itself, or any copy of that very build.

import { randomUUID } from 'node:crypto';
import { constants, readdirSync, statSync } from 'node:fs';
import { copyFile, mkdir, rename, rm, utimes } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { cacheDirectory } from '../paths.js';
import { GiB } from '../units.js';
import { readSymbolFacts } from './elf-symbols.js';
import type { Definition } from './engine.js';

const SYSTEM_DEBUG_FILES = '/usr/lib/debug';
/** A package's files are seldom rebuilt, and their symbols come as packages too. */
export const isOfTheSystem = (path: string): boolean => /^\/(usr\/(?!local\/)|lib|s?bin\/)/.test(path);
const MOST_KEPT_BYTES = GiB;
/** A search by contents reads this many files of one folder and those below it. */
const MOST_SEARCHED = 20_000;
const WITH_LINES = 2;

const keptDirectory = (): string => join(cacheDirectory(), 'symbols');
const buildIdOf = ({ texts }: Definition): string => (/^[0-9a-f]+$/.test(texts[1]) ? texts[1] : '');

function isUnchanged({ numbers, texts }: Definition): boolean {
  const status = statSync(texts[0], { throwIfNoEntry: false });
  return Boolean(
    status?.isFile() && status.size === numbers[3] && Math.floor(status.mtimeMs / 1000) === numbers[4],
  );
}

function orElse<Value>(work: () => Value, otherwise: Value): Value {
  try {
    return work();
  } catch {
    return otherwise;
  }
}

/** The nearest first. A file stands for itself. */
function filesUnder(start: string, deep: boolean): string[] {
  const [files, folders] = [[start], [start]];
  for (const folder of folders) {
    for (const entry of orElse(() => readdirSync(folder, { withFileTypes: true }), [])) {
      if (files.length >= MOST_SEARCHED) return files;
      if (!entry.isDirectory()) files.push(join(folder, entry.name));
      else if (deep) folders.push(join(folder, entry.name));
    }
  }
  return files;
}

export class SymbolFiles {
  #searched: Map<string, string[]> | undefined;

  /** `chosen` are the user's files and folders. The `nearby` folders are tried too, but not what is below them. */
  constructor(
    private readonly chosen: readonly string[],
    private readonly nearby: readonly string[],
  ) {}

  /** The one with the most detail, or with `anyWillDo` the module itself; undefined if that build is nowhere. */
  find(module: Definition, anyWillDo: boolean): string | undefined {
    const [path, id] = [module.texts[0], buildIdOf(module)];
    if (!id) return orElse(() => isUnchanged(module), false) ? path : undefined;
    if (anyWillDo && readSymbolFacts(path)?.buildId === id) return path;
    const byId = join('.build-id', id.slice(0, 2), `${id.slice(2)}.debug`);
    const folders = [...this.chosen, dirname(path), join(dirname(path), '.debug'), ...this.nearby];
    const likely = [
      path,
      ...[...this.chosen, SYSTEM_DEBUG_FILES].map((folder) => join(folder, byId)),
      ...folders.flatMap((folder) => ['', '.debug'].map((end) => join(folder, basename(path) + end))),
      join(cacheDirectory(), '../debuginfod_client', id, 'debuginfo'),
      join(keptDirectory(), id),
    ];
    const best = (files: string[]): { file: string; detail: number } | undefined =>
      files
        .map((file) => ({ file, detail: 0, ...readSymbolFacts(file) }))
        .filter(({ buildId }) => buildId === id)
        .sort((a, b) => b.detail - a.detail)[0];
    const found = best(likely);
    if (found && (found.detail === WITH_LINES || (this.chosen.length === 0 && isOfTheSystem(path))))
      return found.file;
    return best([...(found ? [found.file] : []), ...(this.#byBuildId().get(id) ?? [])])?.file;
  }

  #byBuildId(): Map<string, string[]> {
    if (!this.#searched) {
      this.#searched = new Map();
      const places = [...this.chosen, ...this.nearby];
      for (const file of places.flatMap((place, index) => filesUnder(place, index < this.chosen.length))) {
        const id = readSymbolFacts(file)?.buildId;
        if (id) this.#searched.set(id, [...(this.#searched.get(id) ?? []), file]);
      }
    }
    return this.#searched;
  }
}

async function forgetOldest(): Promise<void> {
  const files = readdirSync(keptDirectory())
    .map((name) => join(keptDirectory(), name))
    .map((file) => ({ file, status: statSync(file) }))
    .sort((a, b) => b.status.mtimeMs - a.status.mtimeMs);
  let bytes = 0;
  for (const { file, status } of files) {
    bytes += status.size;
    if (bytes > MOST_KEPT_BYTES) await rm(file, { force: true });
  }
}

/** A process in a container has files of its own, and still has a program that has been replaced. */
function copyToKeep(module: Definition, process: string | undefined): string | undefined {
  const [path, id] = [module.texts[0], buildIdOf(module)];
  const facts = readSymbolFacts(path);
  if (facts?.buildId === id) return isOfTheSystem(path) || facts.detail === 0 ? undefined : path;
  const others = process ? [`${process}/root${path}`, `${process}/exe`] : [];
  return others.find((other) => readSymbolFacts(other)?.buildId === id);
}

/**
 * Copies the user's own modules into the cache, so that a trace keeps its names after a rebuild; and those that only
 * the `process`, a folder in /proc, can reach. It never fails.
 */
export async function keepSymbols(modules: readonly Definition[], process?: string): Promise<void> {
  for (const module of modules) {
    const id = buildIdOf(module);
    const path = id && (module.numbers[3] ?? 0) <= MOST_KEPT_BYTES / 2 && copyToKeep(module, process);
    const facts = path ? readSymbolFacts(path) : undefined;
    if (!path || !facts) continue;
    const kept = join(keptDirectory(), id);
    const partial = `${kept}.${randomUUID()}`;
    try {
      if ((readSymbolFacts(kept)?.detail ?? -1) >= facts.detail) {
        await utimes(kept, new Date(), new Date());
        continue;
      }
      await mkdir(keptDirectory(), { recursive: true, mode: 0o700 });
      await copyFile(path, partial, constants.COPYFILE_FICLONE);
      await rename(partial, kept);
      await forgetOldest();
    } catch {
      await rm(partial, { force: true }).catch(() => {});
    }
  }
}
