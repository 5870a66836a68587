// Runs native/inspect/main.cpp on a process.

import { spawn } from 'node:child_process';
import { closeSync, openSync, statSync } from 'node:fs';
import { constants } from 'node:os';
import { addon } from '../addon.js';
import { messageOf } from '../errors.js';
import { readIfPresent } from '../files.js';
import { builtFile } from '../paths.js';
import { liveFolderOf, statusOf, type Target } from './processes.js';
import { denied, type Rights, refused } from './refusals.js';

/** Only there to end a hang: the reader's own budget is spent far sooner. */
const LONGEST_MS = 60_000;
const CAP_SYS_PTRACE = 19n;

function rightsOver(folder: string): Rights {
  const theirs = Number(statusOf(folder, 'Uid'));
  const capabilities = BigInt(`0x${statusOf('/proc/self', 'CapEff') ?? 0}`);
  return {
    own: process.geteuid?.() ?? 0,
    theirs,
    mayTrace: ((capabilities >> CAP_SYS_PTRACE) & 1n) === 1n,
    // The kernel gives the files of such a process to root.
    isSealed: statSync(`${folder}/mem`, { throwIfNoEntry: false })?.uid !== theirs,
    yama: Number(readIfPresent('/proc/sys/kernel/yama/ptrace_scope') ?? 0),
  };
}

/** This process opens it, and not the reader, since Yama lets a process look into its own children. */
function openMemory(target: Target, folder: string, flags: 'r' | 'r+'): number {
  try {
    return openSync(`${folder}/mem`, flags);
  } catch (error) {
    liveFolderOf(target);
    const { code = '' } = error as NodeJS.ErrnoException;
    if (['EACCES', 'EPERM'].includes(code)) throw denied(target.pid, rightsOver(folder));
    // A thread of the kernel's has no memory.
    throw refused(target.pid, { ESRCH: 'not-anvil', EROFS: 'not-writable' }[code] ?? messageOf(error));
  }
}

/** Gives what it printed, or the words that it failed with. */
export function runInspector(args: readonly string[], memory?: number, moreMs = 0): Promise<Buffer | string> {
  return new Promise((resolve) => {
    const child = spawn(builtFile('heapsmith-inspect'), args, {
      env: {},
      stdio: ['ignore', 'pipe', 'pipe', memory ?? 'ignore'],
    });
    const [output, complaint]: [Buffer[], Buffer[]] = [[], []];
    const end = (result: Buffer | string): void => {
      clearTimeout(timer);
      resolve(result);
    };
    // One that waits in the kernel may not even die.
    const timer = setTimeout(() => {
      child.kill('SIGKILL');
      for (const stream of child.stdio) stream?.destroy();
      child.unref();
      end('stuck');
    }, LONGEST_MS + moreMs);
    child.stdout?.on('data', (chunk: Buffer) => output.push(chunk));
    child.stderr?.on('data', (chunk: Buffer) => complaint.push(chunk));
    child.on('error', (error) => end(error.message));
    child.on('close', (status, signal) =>
      end(status === 0 ? Buffer.concat(output) : Buffer.concat(complaint).toString() || String(signal)),
    );
  });
}

export async function inspect(target: Target, args: readonly string[], moreMs = 0): Promise<Buffer> {
  const folder = liveFolderOf(target);
  const memory = openMemory(target, folder, args[0] === 'ask' ? 'r+' : 'r');
  try {
    const result = await runInspector([String(target.pid), folder, ...args], memory, moreMs);
    liveFolderOf(target);
    if (typeof result === 'string') throw refused(target.pid, result);
    return result;
  } finally {
    closeSync(memory);
  }
}

/** For what a function of anvil.h gave in this very process; -1 where there is no such function. */
export function checkOwn(error: number): void {
  if (error === 0) return;
  const words = {
    '-1': addon().processAnvil() ? 'version 0' : 'not-anvil',
    [constants.errno.ENODATA]: 'not-sampling',
    [constants.errno.ENOTSUP]: 'checking',
  };
  throw refused(process.pid, words[error] ?? `error ${error}`);
}

/** The JSON of the statistics, or a snapshot. This very process is asked from inside, which takes no right. */
export async function readFrom(target: Target, what: 'stats' | 'snapshot'): Promise<Buffer> {
  if (target.pid !== process.pid) return inspect(target, [what]);
  const { error, bytes } = await addon().askAnvilToWrite(`anvil_write_${what}`);
  checkOwn(error);
  return bytes;
}
