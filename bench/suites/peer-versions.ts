// The versions of peers that are not preloaded libraries.

import { spawnSync } from 'node:child_process';
import { readFileSync, realpathSync } from 'node:fs';
import { join } from 'node:path';

const UNKNOWN = 'unknown';
/** Only there to end a hang. */
const PATIENCE_MS = 10_000;

/** The first group of `pattern` in what a command prints; undefined if it is missing or prints no such thing. */
export function printedBy([program = '', ...words]: readonly string[], pattern: RegExp): string | undefined {
  const { stdout } = spawnSync(program, words, { encoding: 'utf8', timeout: PATIENCE_MS });
  return pattern.exec(stdout ?? '')?.[1];
}

export function toolVersion(program: string): string {
  return printedBy([program, '--version'], /(\d+(?:\.\d+)+)/) ?? UNKNOWN;
}

export function boostVersion(includeDirectory: string): string {
  const header = readFileSync(join(includeDirectory, 'boost/version.hpp'), 'utf8');
  return /define BOOST_LIB_VERSION "(\w+)"/.exec(header)?.[1]?.replaceAll('_', '.') ?? UNKNOWN;
}

/** That of the C++ library which the compiler links. */
export function standardLibraryVersion(): string {
  const path = printedBy(['c++', '-print-file-name=libstdc++.so'], /^(\/.+)$/m);
  return `libstdc++ ${(path && /\.so\.([\d.]+)$/.exec(realpathSync(path))?.[1]) ?? UNKNOWN}`;
}
