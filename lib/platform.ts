// Whether this machine can run what the package carries.

import { familySync, GLIBC, versionSync } from 'detect-libc';
import { HeapsmithError } from './errors.js';

const ANVIL_ALONE =
  'Anvil itself also runs on aarch64 and on musl: `heapsmith export anvil --target TARGET` copies it from there';

let supported = false;

/** Throws, naming the cause, unless this is x86_64 Linux with glibc. No build from source would help then. */
export function checkPlatform(): void {
  if (supported) return;
  const { platform, arch } = process;
  if (platform !== 'linux' || arch !== 'x64')
    throw new HeapsmithError(
      `Heapsmith needs Linux on an x86_64 processor, and this is ${platform} on ${arch}. Use such a machine, or a container with --platform linux/amd64. ${ANVIL_ALONE}`,
    );
  const libc = familySync() ?? GLIBC;
  if (libc !== GLIBC)
    throw new HeapsmithError(
      `Heapsmith needs glibc, and this system's C library is ${libc}, as in Alpine. Use a system or an image with glibc, such as Debian. ${ANVIL_ALONE}`,
    );
  supported = true;
}

export function glibcVersion(): string {
  return versionSync() ?? 'unknown';
}

/** Orders versions such as 2.4 and 2.36. */
export function byVersion(one: string, other: string): number {
  return one.localeCompare(other, 'en', { numeric: true });
}
