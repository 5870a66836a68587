// Why a process cannot be looked into, each time with the remedy.

import { getSystemErrorName } from 'node:util';
import { HeapsmithError } from '../errors.js';

const FROM_INSIDE = 'or have the program ask for itself, through <heapsmith/anvil.h>';

export function gone(pid: number): HeapsmithError {
  return new HeapsmithError(
    `there is no process ${pid}, or it has ended. Find its number with \`pgrep -a NAME\`; a process in a container has another one outside, which \`docker top\` shows`,
  );
}

/** What the kernel goes by when it refuses. */
export interface Rights {
  own: number;
  theirs: number;
  /** This process has CAP_SYS_PTRACE. */
  mayTrace: boolean;
  /** Theirs has changed its user or its capabilities, or has asked for no core dumps. */
  isSealed: boolean;
  /** The setting `ptrace_scope`, or 0. */
  yama: number;
}

function whyDenied({ own, theirs, mayTrace, isSealed, yama }: Rights): string {
  const asRoot = own === 0 ? '' : 'Run this with sudo. ';
  const withCapability = `${asRoot}In a container, add CAP_SYS_PTRACE (docker run --cap-add SYS_PTRACE), or run this on the host`;
  if (yama >= 3)
    return "Yama's ptrace_scope is 3, which forbids that to everyone until the next boot. Set ANVIL_DUMP_DIR for it";
  if (mayTrace)
    return 'a security module such as AppArmor or SELinux forbids it, or it is outside this user namespace. Run this as root on the host';
  if (own !== theirs)
    return `it belongs to user ${theirs}, and this process lacks CAP_SYS_PTRACE. ${withCapability}`;
  if (isSealed)
    return `it has changed its user or turned core dumps off, so that takes CAP_SYS_PTRACE. ${withCapability}`;
  if (yama > 0)
    return `Yama's ptrace_scope is ${yama}, which allows that only with CAP_SYS_PTRACE${yama === 1 ? ', or to its ancestors' : ''}. ${withCapability}`;
  return `it has a group or a capability that this process lacks, or a security module forbids it. ${withCapability}`;
}

export function denied(pid: number, rights: Rights): HeapsmithError {
  return new HeapsmithError(
    `the memory of process ${pid} may not be read: ${whyDenied(rights)}; ${FROM_INSIDE}`,
  );
}

/** For the words that native/inspect/main.cpp fails with. */
export function refused(pid: number, words: string): HeapsmithError {
  const [word = '', number] = words.split(' ');
  const causes: Record<string, () => string> = {
    'not-anvil': () =>
      "does not run under Anvil. Start it with `heapsmith run --allocator anvil`, or with libanvil.so in LD_PRELOAD; if it is only a launcher, give its child's number",
    'not-started': () => 'has Anvil, but has not used it yet. Try again once it has',
    version: () =>
      number === '0'
        ? 'runs under an earlier version of Anvil, which cannot be looked into. Restart it with the library of `heapsmith export anvil`'
        : `runs under another version of Anvil, whose record has version ${number}. Use the Heapsmith that its library came from`,
    damaged: () =>
      "has records that make no sense: it may be starting another program, or have written over Anvil's memory. Try again; ANVIL_CHECK=1 finds stray writes",
    'not-sampling': () =>
      `takes no samples. Start that with \`heapsmith set ${pid} sample=512K\`, which takes effect once it allocates, and give it some work; or start it with ANVIL_SAMPLE=512K`,
    checking: () => 'runs with ANVIL_CHECK=1, which has none of these controls. Restart it without that',
    'not-writable': () =>
      `may be read, but the kernel refuses a write to it. Run this as root on the host; ${FROM_INSIDE}`,
    stuck: () =>
      'did not let its memory be read in time: it may be waiting for a disk, or be frozen. Try again later',
    error: () =>
      `could not be read (${getSystemErrorName(-Number(number) || -1)}). Check that there is memory and a descriptor to spare, and that no seccomp filter is in the way`,
  };
  const cause = Object.hasOwn(causes, word) ? causes[word]?.() : undefined;
  return new HeapsmithError(`process ${pid} ${cause ?? `could not be read (${words}). Try again`}`);
}
