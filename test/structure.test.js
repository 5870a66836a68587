// The rules of docs/architecture.md that a compiler does not check.

import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { packageRoot } from '../lib/paths.js';

const root = join(packageRoot, 'native');
const LIBRARY = 'include/heapsmith/';
const sources = readdirSync(root, { recursive: true })
  .filter((path) => /\.[ch](pp)?$/.test(path))
  .map((path) => ({ path, text: readFileSync(join(root, path), 'utf8').replace(/\/\/.*/g, '') }));

const manual = readFileSync(join(packageRoot, 'docs/architecture.md'), 'utf8');

/** The ranks in the manual's row for a folder. A part may use itself and those of earlier ranks. */
function orderOf(folder) {
  const row = manual
    .split('## The order of the parts')[1]
    .split('\n')
    .find((line) => line.startsWith(`| \`${folder}\` |`));
  return row
    .split('|')[2]
    .split('←')
    .map((rank) => rank.match(/(?<=`)[\w/-]+(?=`)/g));
}

/** `files` each have a `path` from the folder, and the paths that it `uses`. A folder and the file of the same name are one part. */
function expectOrder(folder, files) {
  const order = orderOf(folder);
  const partOf = (path) => order.flat().find((part) => new RegExp(`^${part}[/.]`).test(path));
  const rankOf = (path) => order.findIndex((parts) => parts.includes(partOf(path)));
  expect(files.map(({ path }) => path).filter((path) => !partOf(path))).toEqual([]);
  expect(new Set(files.map(({ path }) => partOf(path)))).toEqual(new Set(order.flat()));
  expect(files.flatMap(({ uses }) => uses).length).toBeGreaterThan(order.length);
  const wrong = files.flatMap(({ path, uses }) =>
    uses
      .filter((used) => partOf(used) !== partOf(path) && !(rankOf(used) >= 0 && rankOf(used) < rankOf(path)))
      .map((used) => `${path} uses ${used}`),
  );
  expect(wrong).toEqual([]);
}

const found = (text, pattern) => [...text.matchAll(pattern)].map(([, path]) => path);

test("the library's includes follow the manual's order", () => {
  const headers = sources.filter(({ path }) => path.startsWith(LIBRARY) && path.endsWith('.hpp'));
  // A header in C only declares an interface.
  const uses = (text) => found(text, /^#\s*include (?:"(?:heapsmith\/)?|<heapsmith\/)([^">]+\.hpp)/gm);
  expectOrder(
    `native/${LIBRARY}`,
    headers.map(({ path, text }) => ({ path: path.slice(LIBRARY.length), uses: uses(text) })),
  );
});

test('so do those of the programs over it', () => {
  const programs = sources.filter(({ path }) => !path.startsWith('include/'));
  const uses = (path, text) =>
    found(text, /^#\s*include "(?!heapsmith\/)([^"]+)/gm)
      .map((used) => join(dirname(path), used))
      .filter((used) => used !== '../bench/workloads/harness.h');
  expectOrder(
    'native/',
    programs.map(({ path, text }) => ({ path, uses: uses(path, text) })),
  );
});

test('so do the imports of the TypeScript', () => {
  const inOrder = (path) => path.replace(/^lib\//, '');
  const modules = ['lib', 'bench'].flatMap((folder) =>
    readdirSync(join(packageRoot, folder), { recursive: true })
      .filter((name) => name.endsWith('.ts'))
      .map((name) => join(folder, name)),
  );
  const uses = (path) =>
    found(readFileSync(join(packageRoot, path), 'utf8'), /(?:from |import\(?\s*)'(\.[^']+)'/g).map((used) =>
      inOrder(join(dirname(path), used)),
    );
  expectOrder(
    'lib/',
    modules.map((path) => ({ path: inOrder(path), uses: uses(path) })),
  );
});

test('only platform/ has assembly or intrinsics', () => {
  // After a declaration, this only gives the symbol a name.
  const label = /(?<=[\w)] +)__asm__\(("\w+"|#\w+)\)/g;
  const assembly = /\b(asm|__asm|__asm__|__builtin_ia32_\w+|_mm\d*_\w+|__rdtscp?)\b|intrin\.h|cpuid\.h/;
  const offenders = sources
    .filter(({ path }) => !path.startsWith(`${LIBRARY}platform/`))
    .filter(({ text }) => assembly.test(text.replace(label, '')));
  expect(offenders.map(({ path }) => path)).toEqual([]);
});
