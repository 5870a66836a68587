import { closeSync, existsSync, openSync, readSync } from 'node:fs';
import { basename } from 'node:path';
import which from 'which';
import { CANNOT_EXECUTE, CommandError, invalid, NOT_FOUND } from '../errors.js';
import { readElf } from './elf.js';
import type { Environment } from './environment.js';
import { whySecure } from './secure-execution.js';

/** The kernel lets five scripts run one another, and each may do so through `env`. */
const MOST_STEPS = 10;
const GLIBC_SETTING = /^(GLIBC_TUNABLES$|MALLOC_(?!CONF$))/;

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

/** Why an allocator would not serve a program. */
export interface Obstacle {
  /** With the remedy. */
  why: string;
  /** glibc's own settings are ignored too. */
  dropsSettings?: boolean;
}

/** The words that a script's first line puts before its name. */
function interpreterOf(script: string): string[] | undefined {
  const head = Buffer.alloc(256);
  try {
    const file = openSync(script, 'r');
    readSync(file, head);
    closeSync(file);
  } catch {
    return undefined;
  }
  return /^#![ \t]*([^\n\0]*)/.exec(head.toString())?.[1]?.trim().split(/\s+/);
}

/** What `env` would run, and whether LD_PRELOAD gets there. Undefined for a form that this does not know. */
function behindEnv(
  words: readonly string[],
): { command: string[]; dropsPreload: boolean; empties: boolean } | undefined {
  const command = [...words];
  let [dropsPreload, empties] = [false, false];
  while (/^-|=/.test(command[0] ?? '')) {
    const word = command.shift() ?? '';
    const unset = ['-u', '--unset'].includes(word) ? command.shift() : /^(?:-u|--unset=)(.+)/.exec(word)?.[1];
    const clears = ['-', '-i', '--ignore-environment'].includes(word);
    // With -S, env itself can put the old value into the new one.
    const replaces = word.startsWith('LD_PRELOAD=') && !word.includes('{LD_PRELOAD}');
    empties ||= clears;
    if (clears || replaces || unset === 'LD_PRELOAD') dropsPreload = true;
    else if (word.startsWith('PATH=') || (unset === undefined && /^-(?!-$|S$)/.test(word))) return undefined;
  }
  return { command, dropsPreload, empties };
}

function whyNotLinkable(path: string): string | undefined {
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

/** What keeps a preloaded allocator from a command. It follows `#!` lines and `env`, but no other program that starts one. */
export function obstacleTo([name = '', ...words]: readonly string[], depth = 0): Obstacle | undefined {
  const path = depth <= MOST_STEPS ? findProgram(name) : undefined;
  if (!path) return undefined;
  const interpreter = interpreterOf(path);
  // The kernel ignores the bits and the capabilities of a script.
  if (interpreter) return obstacleTo(interpreter, depth + 1);
  const secure = whySecure(path);
  if (secure) return { why: secure, dropsSettings: true };
  const inner = basename(path) === 'env' ? behindEnv(words) : undefined;
  if (inner?.dropsPreload)
    return {
      why: `env would remove or replace LD_PRELOAD for ${inner.command[0] ?? 'its command'}. Let that variable through`,
      dropsSettings: inner.empties,
    };
  if (inner?.command[0]) return obstacleTo(inner.command, depth + 1);
  const why = whyNotLinkable(path);
  return why === undefined ? undefined : { why };
}

/** Why a command would run the same with an allocator's `variables` as without them; undefined if they would count. */
export function whyNoEffect(obstacle: Obstacle | undefined, variables: Environment): string | undefined {
  const counts = (name: string): boolean =>
    name === 'LD_PRELOAD' || (obstacle?.dropsSettings === true && GLIBC_SETTING.test(name));
  return Object.keys(variables).some(counts) ? obstacle?.why : undefined;
}

/** Why a preloaded allocator would not serve the program at `path`, with the remedy; undefined if it would. */
export function whyNotIntercepted(path: string): string | undefined {
  return obstacleTo([path])?.why;
}
