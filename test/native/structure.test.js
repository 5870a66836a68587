// The rules of docs/architecture.md that a compiler does not check.

import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { packageRoot } from '../../lib/paths.js';

const root = join(packageRoot, 'native');
const LIBRARY = 'include/heapsmith/';
const sources = readdirSync(root, { recursive: true })
  .filter((path) => /\.[ch](pp)?$/.test(path))
  .map((path) => ({ path, text: readFileSync(join(root, path), 'utf8').replace(/\/\/.*/g, '') }));

/** A part may include itself and those on earlier lines. */
const ORDER = [
  ['platform'],
  ['core'],
  ['layers', 'trace'],
  ['span'],
  ['slot'],
  ['inspect'],
  ['pool', 'brug', 'compact', 'anvil'],
  ['preload'],
];
const rankOf = (part) => ORDER.findIndex((parts) => parts.includes(part));

/** A folder and the header of the same name are one part. */
const partOf = (path) => path.split(/[/.]/)[0];

function mayInclude(part, header) {
  // Brug has Anvil built in. A header in C only declares an interface.
  if ((part === 'brug' && header === 'anvil.hpp') || header.endsWith('.h')) return true;
  const other = partOf(header);
  return other === part || (rankOf(other) >= 0 && rankOf(other) < rankOf(part));
}

test("the library's includes point one way", () => {
  const headers = sources
    .filter(({ path }) => path.startsWith(LIBRARY) && path.endsWith('.hpp'))
    .map(({ path, text }) => ({ path: path.slice(LIBRARY.length), text }));
  expect(new Set(headers.map(({ path }) => partOf(path)))).toEqual(new Set(ORDER.flat()));
  const wrong = headers.flatMap(({ path, text }) =>
    [...text.matchAll(/^#\s*include (?:"(?:heapsmith\/)?|<heapsmith\/)([^">]+)/gm)]
      .filter(([, header]) => !mayInclude(partOf(path), header))
      .map(([, header]) => `${path} includes ${header}`),
  );
  expect(wrong).toEqual([]);
});

test('only platform/ has assembly or intrinsics', () => {
  // After a declaration, this only gives the symbol a name.
  const label = /(?<=[\w)] +)__asm__\(("\w+"|#\w+)\)/g;
  const assembly = /\b(asm|__asm|__asm__|__builtin_ia32_\w+|_mm\d*_\w+|__rdtscp?)\b|intrin\.h|cpuid\.h/;
  const found = sources
    .filter(({ path }) => !path.startsWith(`${LIBRARY}platform/`))
    .filter(({ text }) => assembly.test(text.replace(label, '')));
  expect(found.map(({ path }) => path)).toEqual([]);
});
