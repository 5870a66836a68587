import { readFileSync, rmSync, writeFileSync } from 'node:fs';

/** Makes a binary ask for glibc 2.99, as one from a newer system would. */
export function makeTooNew(path) {
  const bytes = readFileSync(path, 'latin1').replace(/(?<=\0GLIBC_2\.)\d\d(?=\0)/g, '99');
  rmSync(path);
  writeFileSync(path, bytes, { encoding: 'latin1', mode: 0o755 });
}
