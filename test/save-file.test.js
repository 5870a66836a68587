import {
  chmodSync,
  lstatSync,
  readdirSync,
  readFileSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { packageRoot } from '../lib/paths.js';
import { installFiles, saveFile } from '../lib/save-file.js';
import { run, scratch, succeed } from './support/helpers.js';
import { withOwnMounts, withoutOverride } from './support/needs.js';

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
  writeFileSync(file, 'earlier\n');
  succeed(['sh', '-c', '{ "$@"; echo end; } >>"$0"', file, ...saving('/dev/stdout', 3)]);
  expect(readFileSync(file, 'utf8')).toBe('earlier\nxxxend\n');
});

test.for([3, 50_000])(
  'in a folder that cannot be written, a file of %i bytes is written over or left whole',
  (bytes, context) => {
    const limited = withoutOverride(context);
    const folder = scratch();
    const [file, old] = [join(folder, 'result'), 'o'.repeat(bytes)];
    writeFileSync(file, old);
    chmodSync(folder, 0o555);
    onTestFinished(() => chmodSync(folder, 0o700));
    const { stderr } = run([
      ...limited,
      'sh',
      '-c',
      'ulimit -f 8; exec "$@"',
      'sh',
      ...saving(file, 100_000),
    ]);
    expect([stderr, readFileSync(file, 'utf8')]).toEqual([expect.stringContaining('make room'), old]);
    succeed([...limited, ...saving(file, 10)]);
    expect(readFileSync(file, 'utf8')).toBe('x'.repeat(10));
  },
);

test('a file that is mounted by itself gets pieces that come only once', (context) => {
  const inNamespace = withOwnMounts(context);
  const [outer, inner] = [join(scratch(), 'outer'), join(scratch(), 'inner')];
  for (const file of [outer, inner]) writeFileSync(file, 'the old contents');
  const script = "require(process.argv[1]).saveFile(process.argv[2], ['one', 'two'].values())";
  const mounted = ['sh', '-c', 'mount --bind "$0" "$1" && shift && exec "$@"', outer, inner];
  succeed([...inNamespace, ...mounted, ...saving(inner, 0).with(2, script)]);
  expect(readFileSync(outer, 'utf8')).toBe('onetwo');
});

test('of files that go together, none is replaced unless all can be written', () => {
  const folder = scratch();
  const library = join(folder, 'library');
  writeFileSync(library, 'old');
  const files = [library, join(folder, 'absent/checksum')].map((path) => [path, 'new']);
  expect(() => installFiles(files)).toThrow(/^cannot write \S*checksum /);
  expect([readdirSync(folder), readFileSync(library, 'utf8')]).toEqual([['library'], 'old']);
});
