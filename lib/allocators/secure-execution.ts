// The kernel's rule for when a program starts with more rights than its caller. The loader then ignores
// LD_PRELOAD, and glibc its own settings.

import { statSync } from 'node:fs';
import { addon } from '../addon.js';
import { readIfPresent } from '../files.js';

const [SETUID, SETGID, GROUP_EXECUTE] = [0o4000, 0o2000, 0o10];
/** Of `security.capability`. The kernel gives revision 3 only for capabilities that are another namespace's. */
const [REVISION_SHIFT, FOREIGN_REVISION, EFFECTIVE] = [24, 3, 1];

function ownStatus(field: string): string[] {
  const status = readIfPresent('/proc/self/status') ?? '';
  return new RegExp(`^${field}:\\s*(.*)`, 'm').exec(status)?.[1]?.split(/\s+/) ?? [];
}

/** Under no_new_privs a program gains nothing, but the mark "effective" counts all the same. */
function grantsAny(capabilities: Buffer, noNewPrivileges: boolean): boolean {
  if (capabilities.length < 12) return false;
  const flags = capabilities.readUInt32LE(0);
  if (flags >>> REVISION_SHIFT === FOREIGN_REVISION) return false;
  const word = (offset: number): bigint =>
    offset < capabilities.length ? BigInt(capabilities.readUInt32LE(offset)) : 0n;
  const ofFile = (offset: number): bigint => word(offset) | (word(offset + 8) << 32n);
  const ofOurs = (field: string): bigint => BigInt(`0x${ownStatus(field)[0] ?? 0}`);
  const permitted = (ofFile(4) & ofOurs('CapBnd')) | (ofFile(8) & ofOurs('CapInh'));
  return (flags & EFFECTIVE) !== 0 || (noNewPrivileges ? permitted & ofOurs('CapPrm') : permitted) !== 0n;
}

/** Why the executable at `path` would start in secure-execution mode, with the remedy; undefined if it would not. */
export function whySecure(path: string): string | undefined {
  const ignores = "so the system ignores LD_PRELOAD and glibc's settings for it";
  const [user, group] = [process.getuid?.(), process.getgid?.()];
  if (user !== process.geteuid?.() || group !== process.getegid?.())
    return `${path} would inherit an effective user or group that is not the real one, ${ignores}. Start Heapsmith with the two the same`;

  const { mode, uid, gid } = statSync(path);
  const setsUser = (mode & SETUID) !== 0 && uid !== user;
  const setsGroup = (mode & SETGID) !== 0 && (mode & GROUP_EXECUTE) !== 0 && gid !== group;
  // Capabilities are nothing new to root.
  if (!setsUser && !setsGroup && user === 0) return undefined;
  const { nosuid, capabilities } = addon().fileRights(path);
  if (nosuid) return undefined;
  const noNewPrivileges = ownStatus('NoNewPrivs')[0] === '1';
  if ((setsUser || setsGroup) && !noNewPrivileges)
    return `${path} is ${setsUser ? 'setuid' : 'setgid'}, ${ignores}. Run it ${setsUser ? 'as its owner' : 'with its group as your own'}, or use a copy without that bit`;
  return user !== 0 && grantsAny(capabilities, noNewPrivileges)
    ? `${path} has file capabilities, ${ignores}, as for a setuid program. Run it as root, or use a plain copy, which has none`
    : undefined;
}
