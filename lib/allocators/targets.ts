// The kinds of system that the package has binaries for.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { HeapsmithError, invalid } from '../errors.js';
import { builtFile, packageRoot } from '../paths.js';

export const TARGETS = [
  'x86_64-linux-gnu',
  'aarch64-linux-gnu',
  'x86_64-linux-musl',
  'aarch64-linux-musl',
] as const;
export type Target = (typeof TARGETS)[number];

/** That of the command, and of every library but Anvil. */
export const OWN_TARGET: Target = 'x86_64-linux-gnu';

/** The oldest on which Heapsmith's own libraries are tested, whatever their symbols would allow. */
export const OLDEST = { linux: '3.10', glibc: '2.17', musl: '1.2.3' } as const;

export const processorOf = (target: Target): string => target.replace(/-.*/, '');
export const usesMusl = (target: Target): boolean => target.endsWith('-musl');

/** Rust's names and Alpine's, which have a vendor in them, are taken too. */
export function findTarget(name: string): Target {
  const plain = name
    .trim()
    .toLowerCase()
    .replace(/-\w+(?=-linux-)/, '');
  const target = TARGETS.find((each) => each === plain);
  if (!target) throw invalid('target', `one of ${TARGETS.join(', ')}`, name);
  return target;
}

/** The path of a binary of the package. Throws, with the remedy, if it was left out. */
export function fileFor(target: Target, name: string): string {
  if (target === OWN_TARGET) return builtFile(name);
  const path = join(packageRoot, 'build', 'targets', target, name);
  if (!existsSync(path))
    throw new HeapsmithError(
      `this copy of Heapsmith has no ${name} for ${target}. In a clone, put zig on PATH or run \`sh scripts/tools.sh zig\`; ` +
        'then run `npm run build:targets`, or `npm pack` for a tarball with every target',
    );
  return path;
}
