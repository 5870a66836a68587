import {
  chmodSync,
  copyFileSync,
  existsSync,
  readdirSync,
  readFileSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { allocatorPath, exportAllocator, UsageError } from '../../lib/index.js';
import { recipesFor } from '../../lib/report/recipes.js';
import { exported } from '../support/exports.js';
import { cli, fixture, heapsmith, needPeers, run, scratch, succeed } from '../support/helpers.js';
import { withoutOverride } from '../support/needs.js';

const mapsUnder = (env) => succeed(['cat', '/proc/self/maps'], { env });

test('anvil comes with its licence and a checksum, and serves a program from there', () => {
  const { folder, stdout, env } = exported('anvil');
  expect(readdirSync(folder).sort()).toEqual(['libanvil.so', 'libanvil.so.LICENSE', 'libanvil.so.sha256']);
  expect(readFileSync(join(folder, 'libanvil.so.LICENSE'), 'utf8')).toContain('MIT License');
  expect(stdout).toContain('\nIt needs x86_64 Linux 3.10 or later, with glibc 2.17 or later.\n');
  expect(mapsUnder(env).stdout).toContain(join(folder, 'libanvil.so'));

  const verify = () => run(['sha256sum', '--check', 'libanvil.so.sha256'], { cwd: folder }).status;
  expect(verify()).toBe(0);
  writeFileSync(join(folder, 'libanvil.so'), 'x', { flag: 'a' });
  expect(verify()).toBe(1);
});

test('the static archive links as the printed line says', () => {
  const cwd = scratch();
  const { stdout } = heapsmith(['export', 'anvil', '--static', '-o', 'my files'], { cwd });
  expect(stdout).not.toContain('LD_PRELOAD');
  writeFileSync(
    join(cwd, 'program.c'),
    '#include <heapsmith/anvil.h>\nint main(void) { return anvil_owns(0); }',
  );
  succeed(['sh', '-c', /^cc .*/m.exec(stdout)[0]], { cwd });
  expect(succeed(['./program'], { cwd, env: { ANVIL_STATS: '1' } }).stderr).toMatch(/^anvil: program/);
});

test('the recorder records from where it is put', () => {
  const { folder, stdout, env } = exported('recorder');
  expect(stdout).toContain('with glibc 2.17 or later.');
  expect(env).toMatchObject({ HEAPSMITH_TRACE_FILE: expect.any(String), HEAPSMITH_TRACE_SAMPLE: '512K' });
  const trace = join(folder, 'cat.trace');
  expect(mapsUnder({ ...env, HEAPSMITH_TRACE_FILE: trace }).stdout).toContain(join(folder, 'librecorder.so'));
  expect(heapsmith(['profile', trace]).status).toBe(0);
});

test('a base, and what a template loads, come too', (context) => {
  needPeers(context);
  const { folder, stdout, env } = exported('brug-template', '--base', 'mimalloc');
  const { stdout: maps, stderr } = mapsUnder(env);
  expect(stderr).toBe('');
  for (const name of ['libbrug', 'libmimalloc', 'libjemalloc']) expect(maps).toContain(`${folder}/${name}`);
  expect(readFileSync(join(folder, 'libjemalloc.so.2.LICENSE'), 'utf8')).toContain('Jason Evans');
  expect(stdout).toMatch(
    /x86_64 Linux, with glibc 2\.[3-9]\d or later, .*libstdc\+\+\.so\.6 with GLIBCXX_3\.4/,
  );
});

test('a tuning profile gives its allocator and its settings', (context) => {
  needPeers(context);
  const { allocator, variables } = JSON.parse(readFileSync(fixture('tuning-v2.json'), 'utf8'));
  const { env } = exported('--profile', fixture('tuning-v2.json'));
  expect(env).toMatchObject({ ...variables, LD_PRELOAD: expect.stringContaining(`lib${allocator}`) });
});

test("glibc's settings need no folder", () => {
  const cwd = scratch();
  expect(heapsmith(['export', 'glibc-lean'], { cwd }).stdout).toMatch(
    /nothing was copied.*ENV MALLOC_ARENA_MAX=2/s,
  );
  expect(readdirSync(cwd)).toEqual([]);
});

test('a library that is in use is replaced, not written over', () => {
  const folder = scratch();
  const inode = () => exportAllocator('anvil', folder) && statSync(join(folder, 'libanvil.so')).ino;
  expect(inode()).not.toBe(inode());
});

test('in a folder that cannot be written, it is left as it is', (context) => {
  const withoutPrivilege = withoutOverride(context);
  const folder = scratch();
  exportAllocator('anvil', folder);
  const library = join(folder, 'libanvil.so');
  writeFileSync(library, 'in use');
  chmodSync(folder, 0o555);
  const { stderr } = run([...withoutPrivilege, process.execPath, cli, 'export', 'anvil', '-o', folder]);
  chmodSync(folder, 0o700);
  expect([stderr, readFileSync(library, 'utf8')]).toEqual([
    expect.stringContaining('cannot write'),
    'in use',
  ]);
});

test('any user can read the files, whatever the umask, and the lines name no others', () => {
  const cwd = scratch();
  const { stdout } = succeed(
    ['sh', '-c', 'umask 077; "$@"', 'sh', process.execPath, cli, 'export', 'anvil', '-o', '.'],
    { cwd },
  );
  expect(statSync(join(cwd, 'libanvil.so')).mode & 0o777).toBe(0o644);
  expect(stdout).toContain('COPY ./libanvil.so* /opt/heapsmith/');
});

test('a mode and a template each bring their allocator', (context) => {
  needPeers(context);
  const variables = { BRUG_ALLOC: 'mimalloc', BRUG_TEMPLATE: '0-:tcmalloc' };
  expect(exportAllocator('brug', scratch(), { variables }).files.join()).toMatch(/libmimalloc.*libtcmalloc/);
});

test("a user's library gets a plain name, and a warning for its licence", () => {
  const library = join(scratch(), 'my lib.so');
  copyFileSync(allocatorPath('lea'), library);
  expect(exportAllocator(library, scratch())).toMatchObject({
    files: ['my_lib.so', 'my_lib.so.sha256'],
    environment: { LD_PRELOAD: '/opt/heapsmith/my_lib.so' },
    warnings: [expect.stringContaining('no licence')],
  });
});

test("a user's text stays text in each kind of line", () => {
  const result = exportAllocator('anvil', scratch(), { variables: { NOTE: '5% "of" $HOME \\' } });
  const lines = recipesFor(result, 'my $files[1]').split('\n');
  expect(lines).toContain('ENV NOTE="5% \\"of\\" \\$HOME \\\\"');
  expect(lines).toContain('Environment="NOTE=5%% \\"of\\" $HOME \\\\"');
  expect(lines).toContain('COPY ["my \\\\$files[[]1]/libanvil.so*","/opt/heapsmith/"]');
  expect(() => exportAllocator('anvil', scratch(), { variables: { NOTE: 'a\nRUN b' } })).toThrow(UsageError);
});

test.for([
  [[], 2, /name an allocator/],
  [['jeff'], 2, /cannot be preloaded/],
  [['anvil', '--base', 'glibc'], 2, /takes no base/],
  [['anvil', '--target', 'arm'], 2, /one of x86_64-linux-gnu, aarch64-linux-gnu/],
  [['brug', '--target', 'aarch64-linux-gnu'], 2, /only anvil is built for aarch64-linux-gnu/],
  [['recorder', '--static'], 2, /only anvil has a static archive/],
  [['anvil', '--prefix', 'lib'], 2, /absolute path/],
  [['anvil', '--prefix', '/my lib'], 2, /no space/],
  [['anvil', '--profile', fixture('tuning-v2.json')], 2, /names its own/],
  [['anvil', '-o', '/dev/null/folder'], 1, /cannot make the folder/],
])('export %j is refused, and writes nothing', ([args, status, message]) => {
  const cwd = scratch();
  expect(heapsmith(['export', ...args], { cwd })).toMatchObject({
    status,
    stdout: '',
    stderr: expect.stringMatching(message),
  });
  expect(existsSync(join(cwd, 'allocator'))).toBe(false);
});
