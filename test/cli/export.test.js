import { copyFileSync, existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { allocatorPath, exportAllocator, UsageError } from '../../lib/index.js';
import { recipesFor } from '../../lib/report/recipes.js';
import { fixture, heapsmith, needPeers, run, scratch, succeed } from '../support/helpers.js';

/** Exports to where it will run, and gives the variables that the lines for systemd set. */
function exported(...args) {
  const folder = scratch();
  const { status, stdout, stderr } = heapsmith(['export', ...args, '-o', folder, '--prefix', folder]);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  const variables = (prefix) =>
    Object.fromEntries(
      [...stdout.matchAll(new RegExp(`^${prefix}(\\w+)=(.*)`, 'gm'))].map((match) => match.slice(1)),
    );
  expect(variables('ENV ')).toEqual(variables('Environment='));
  return { folder, stdout, env: variables('Environment=') };
}

const mapsUnder = (env) => succeed(['cat', '/proc/self/maps'], { env });

test('anvil comes with its licence and a checksum, and serves a program from there', () => {
  const { folder, stdout, env } = exported('anvil');
  expect(readdirSync(folder).sort()).toEqual(['libanvil.so', 'libanvil.so.LICENSE', 'libanvil.so.sha256']);
  expect(readFileSync(join(folder, 'libanvil.so.LICENSE'), 'utf8')).toContain('MIT License');
  expect(stdout).toMatch(/with glibc 2\.\d\d or later\.$/m);
  expect(mapsUnder(env).stdout).toContain(join(folder, 'libanvil.so'));

  const verify = () => run(['sha256sum', '--check', 'libanvil.so.sha256'], { cwd: folder }).status;
  expect(verify()).toBe(0);
  writeFileSync(join(folder, 'libanvil.so'), 'x', { flag: 'a' });
  expect(verify()).toBe(1);
});

test('a base, and what a template loads, come too', (context) => {
  needPeers(context);
  const { folder, stdout, env } = exported('brug-template', '--base', 'mimalloc');
  const { stdout: maps, stderr } = mapsUnder(env);
  expect(stderr).toBe('');
  for (const name of ['libbrug', 'libmimalloc', 'libjemalloc']) expect(maps).toContain(`${folder}/${name}`);
  expect(readFileSync(join(folder, 'libjemalloc.so.2.LICENSE'), 'utf8')).toContain('Jason Evans');
  expect(stdout).toContain('libstdc++.so.6');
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
  expect(lines).toContain('COPY ["my \\\\$files[[]1]/","/opt/heapsmith/"]');
  expect(() => exportAllocator('anvil', scratch(), { variables: { NOTE: 'a\nRUN b' } })).toThrow(UsageError);
});

test.for([
  [[], 2, /name an allocator/],
  [['jeff'], 2, /cannot be preloaded/],
  [['anvil', '--base', 'glibc'], 2, /takes no base/],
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
