// Whether this system is new enough for a library.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { byVersion, glibcVersion } from '../platform.js';
import { readNeeds } from './elf.js';

export const SYSTEM_DIRECTORIES = ['/usr/local/lib', '/usr/lib/x86_64-linux-gnu', '/usr/lib64', '/usr/lib'];

/** The newest version that the system's libstdc++ defines. */
function glibcxxVersion(): string | undefined {
  const directories = [...(process.env.LD_LIBRARY_PATH?.split(':') ?? []), ...SYSTEM_DIRECTORIES];
  const path = directories.map((directory) => join(directory, 'libstdc++.so.6')).find(existsSync);
  return path && readNeeds(path)?.glibcxx;
}

/** Why a library would not load here, or undefined. */
export function whyTooNew(path: string): string | undefined {
  const { glibc, glibcxx } = readNeeds(path) ?? {};
  if (glibc && byVersion(glibc, glibcVersion()) > 0)
    return `${path} needs glibc ${glibc}, and this system has ${glibcVersion()}`;
  const present = glibcxx && glibcxxVersion();
  return glibcxx && present && byVersion(glibcxx, present) > 0
    ? `${path} needs a libstdc++ with GLIBCXX_${glibcxx}, and this system's has ${present}`
    : undefined;
}
