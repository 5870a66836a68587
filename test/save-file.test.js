import { lstatSync, readdirSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { packageRoot } from '../lib/paths.js';
import { saveFile } from '../lib/save-file.js';
import { run, scratch, succeed } from './support/helpers.js';

const saving = (path, bytes) => [
  process.execPath,
  '-e',
  `require(process.argv[1]).saveFile(process.argv[2], 'x'.repeat(${bytes}))`,
  join(packageRoot, 'dist/lib/save-file.js'),
  path,
];

test('a write that is cut short leaves the old file, and no other', () => {
  const folder = scratch();
  const file = join(folder, 'result');
  writeFileSync(file, 'old');
  const { status } = run(['sh', '-c', 'ulimit -f 8; exec "$@"', 'sh', ...saving(file, 100_000)]);
  expect(status).not.toBe(0);
  expect([readdirSync(folder), readFileSync(file, 'utf8')]).toEqual([['result'], 'old']);
});

test('a link stays a link, and the file keeps its mode', () => {
  const [file, link] = [join(scratch(), 'result'), join(scratch(), 'link')];
  writeFileSync(file, 'old', { mode: 0o600 });
  symlinkSync(file, link);
  saveFile(link, 'new');
  expect([lstatSync(link).isSymbolicLink(), statSync(file).mode & 0o777, readFileSync(file, 'utf8')]).toEqual(
    [true, 0o600, 'new'],
  );
});

test('/dev/stdout reaches the file that the shell has open', () => {
  const file = join(scratch(), 'log');
  succeed(['sh', '-c', '{ "$@"; echo end; } >>"$0"', file, ...saving('/dev/stdout', 3)]);
  expect(readFileSync(file, 'utf8')).toBe('xxxend\n');
});
