import {
  accessSync,
  constants,
  createWriteStream,
  existsSync,
  mkdtempSync,
  readFileSync,
  realpathSync,
  rmSync,
  statSync,
} from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { addon } from './addon.js';
import { HeapsmithError, messageOf, UsageError } from './errors.js';
import { builtFile } from './paths.js';
import { formatSize } from './units.js';

/** A file of the system, such as one under /proc, that may not exist here. */
export function readIfPresent(path: string): string | undefined {
  try {
    return readFileSync(path, 'utf8');
  } catch {
    return undefined;
  }
}

export function encodingOf(bytes: Buffer): string {
  // Without a byte-order mark, UTF-16 still shows in the zero half of a leading ASCII character.
  if ((bytes[0] === 0xff && bytes[1] === 0xfe) || bytes[1] === 0) return 'utf-16le';
  if ((bytes[0] === 0xfe && bytes[1] === 0xff) || bytes[0] === 0) return 'utf-16be';
  return 'utf-8';
}

/** A user's text file, in UTF-8 or UTF-16, with or without a byte-order mark. */
export function readUserText(path: string, mostBytes: number): string {
  try {
    const { size } = statSync(path);
    if (size > mostBytes)
      throw new Error(`it has ${formatSize(size)}, and the limit is ${formatSize(mostBytes)}`);
    const bytes = readFileSync(path);
    try {
      return new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
    } catch {
      throw new Error('it is not UTF-8 or UTF-16 text; save it as UTF-8');
    }
  } catch (error) {
    throw new HeapsmithError(`cannot read ${path}: ${messageOf(error)}`);
  }
}

/** Refuses before the work an output that would fail after it, or that is one of `others`. */
export function checkWritable(what: string, file: string, others: readonly string[] = []): void {
  const refuse = (why: string): UsageError => new UsageError(`${what} ${file}: ${why}`);
  const real = (name: string): string => (existsSync(name) ? realpathSync(name) : resolve(name));
  const path = resolve(file);
  if (others.some((other) => real(other) === real(file)))
    throw refuse('that is in use already; give each output a place of its own');
  if (file.startsWith('--')) throw refuse('that looks like an option; give a file name, or - for stdout');
  if (!existsSync(dirname(path))) throw refuse(`there is no directory ${dirname(path)}; create it first`);
  if (existsSync(path) && statSync(path).isDirectory()) throw refuse('that is a directory; give a file name');
  try {
    accessSync(existsSync(path) ? path : `${dirname(path)}/.`, constants.W_OK);
  } catch {
    throw refuse('that cannot be written; choose another place');
  }
}

/** `-` is stdout, whose reader may leave early. */
export async function writeOutput(file: string, pieces: Iterable<string | Buffer>): Promise<void> {
  const { cannotWrite, isStream, saveFile } = await import('./save-file.js');
  if (file !== '-' && !isStream(file)) return saveFile(file, pieces);
  try {
    await pipeline(pieces, file === '-' ? process.stdout : createWriteStream(file, { flags: 'a' }));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'EPIPE') throw cannotWrite(file, error);
  }
}

const scratches = new Set<string>();

/** For a process that is about to end. */
export function removeScratches(): void {
  for (const directory of scratches) rmSync(directory, { recursive: true, force: true });
}

/** Gives `work` a temporary directory. */
export async function inScratch<Value>(work: (directory: string) => Promise<Value>): Promise<Value> {
  let directory: string;
  try {
    directory = mkdtempSync(resolve(tmpdir(), 'heapsmith-'));
  } catch (error) {
    throw new HeapsmithError(
      `cannot make a temporary directory (${messageOf(error)}); set TMPDIR to one of yours`,
    );
  }
  return removedAfter(directory, work);
}

/** Removes `directory`, which may be a file, when `work` settles, or when this thread or process ends first. */
export async function removedAfter<Value>(
  directory: string,
  work: (directory: string) => Promise<Value>,
): Promise<Value> {
  scratches.add(directory);
  let sweeper: number | undefined;
  try {
    sweeper = addon().startChild([builtFile('heapsmith-sweeper'), directory], []);
    return await work(directory);
  } finally {
    scratches.delete(directory);
    try {
      rmSync(directory, { recursive: true, force: true });
    } finally {
      if (sweeper !== undefined) addon().endChild(sweeper);
    }
  }
}
