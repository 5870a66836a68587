import { closeSync, existsSync, openSync, readSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import which from 'which';
import { CANNOT_EXECUTE, CommandError, invalid, NOT_FOUND } from '../errors.js';
import { readElf } from './elf.js';

/** The kernel's own limit on scripts that run scripts. */
const MOST_INTERPRETERS = 4;
const [SETUID, SETGID] = [0o4000, 0o2000];

/** The file that `execvp` would run for a command, if there is one. */
export function findProgram(command: string): string | undefined {
  return which.sync(command, { nothrow: true, path: process.env.PATH ?? '/bin:/usr/bin' }) ?? undefined;
}

/** The program that a command runs. Throws if it is not a list of words, or there is no such program. */
export function checkCommand(command: readonly string[]): string {
  const words =
    Array.isArray(command) && command.every((word) => typeof word === 'string' && !word.includes('\0'));
  const [name] = words ? command : [];
  if (!name) throw invalid('command', 'a list of one or more words', command);
  const program = findProgram(name);
  if (program) return program;
  throw name.includes('/') && existsSync(name)
    ? new CommandError(`${name} is not an executable file; check its mode`, CANNOT_EXECUTE)
    : new CommandError(
        `${name}: command not found; check PATH${/\s/.test(name) ? ", or for a shell's command line use sh -c" : ''}`,
        NOT_FOUND,
      );
}

function interpreterOf(script: string): string | undefined {
  const head = Buffer.alloc(256);
  try {
    const file = openSync(script, 'r');
    readSync(file, head);
    closeSync(file);
  } catch {
    return undefined;
  }
  const [interpreter, ...words] = /^#!\s*([^\n\0]*)/.exec(head.toString())?.[1]?.split(/\s+/) ?? [];
  const command =
    basename(interpreter ?? '') === 'env' ? words.find((word) => !/^-|=/.test(word)) : interpreter;
  return command && findProgram(command);
}

/** Why a preloaded allocator would not serve the program at `path`, with the remedy; undefined if it would. */
export function whyNotIntercepted(path: string, depth = 0): string | undefined {
  const interpreter = depth < MOST_INTERPRETERS ? interpreterOf(path) : undefined;
  if (interpreter) return whyNotIntercepted(interpreter, depth + 1);

  const { mode, uid, gid } = statSync(path);
  if ((mode & SETUID && uid !== process.getuid?.()) || (mode & SETGID && gid !== process.getgid?.())) {
    return `${path} is setuid or setgid, so the system ignores LD_PRELOAD for it. Run it as its owner`;
  }
  const elf = readElf(path);
  if (!elf) return undefined;
  if (!elf.x64) return `${path} is not an x86_64 program. Use an x86_64 build of it`;
  // The loader has no interpreter either, and preloads as usual for the program that it is given.
  if (elf.defines?.has('_rtld_global')) return undefined;
  if (!elf.interpreted)
    return `${path} is statically linked, so it loads no library. Use a dynamically linked build`;
  if (elf.defines?.has('malloc')) {
    return `${path} has its own allocator built in, which comes before any preloaded one. Use a build without it`;
  }
  return undefined;
}
