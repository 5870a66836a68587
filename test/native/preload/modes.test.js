import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { allocatorEnvironment, allocatorPath } from '../../../lib/index.js';
import { builtFile, includeDirectory, packageRoot } from '../../../lib/paths.js';
import { cli, fixture, needPeers, needTool, scratch, succeed } from '../../support/helpers.js';

const brug = allocatorPath('brug');
const grow = [builtFile('workload-grow'), 'untimed', '1', '1', '2', '16', '4194304', 'percent', '100'];
const under = (variables, command = grow, cwd = undefined) =>
  succeed([process.execPath, cli, 'run', '--', ...command], { env: variables, cwd });

function linked(compiler, source, variables = {}) {
  const program = join(scratch(), 'program');
  succeed([
    ...compiler,
    '-fno-builtin',
    `-I${includeDirectory}`,
    source,
    brug,
    `-Wl,-rpath,${dirname(brug)}`,
    '-o',
    program,
  ]);
  return succeed([program], { env: { GLIBC_TUNABLES: 'glibc.rtld.optional_static_tls=4096', ...variables } })
    .stdout;
}

test('from C: the mode changes under running threads, and scopes nest and stay on their thread', (context) => {
  needPeers(context);
  expect(linked(['cc'], join(import.meta.dirname, 'sources/changing-modes.c')).split('\n')).toEqual([
    'inner tcmalloc',
    'outer jemalloc',
    'other thread glibc',
    expect.stringMatching(/^mode: expected plain, .* received "hoard" glibc$/),
    'mimalloc then mremap',
    '',
  ]);
});

test('over another base, two threads can be the first to use glibc at once', (context) => {
  needPeers(context);
  const source = join(import.meta.dirname, 'sources/first-glibc-calls.c');
  expect(linked(['cc'], source, { LD_PRELOAD: `${brug}:${allocatorPath('jemalloc')}` })).toBe('0 failed\n');
});

test('from C++: the scopes example', (context) => {
  needPeers(context);
  expect(linked(['c++', '-std=c++20'], join(packageRoot, 'examples/scopes.cpp'))).toBe(
    'mimalloc mremap glibc\n',
  );
});

test.for(['glibc', 'JEMALLOC', 'mimalloc', 'tcmalloc', 'mremap', 'plain'])(
  'BRUG_ALLOC=%s serves, as the monitor shows',
  (mode, context) => {
    needPeers(context);
    const { stderr } = under({ BRUG_ALLOC: mode, BRUG_MONITOR: '1' });
    const owner = mode === 'plain' ? 'mremap' : mode.toLowerCase();
    const life = `reallocations=18 .* peak_size=4194304 size=4194304 nanoseconds=[1-9]\\d* allocator=${owner} freed`;
    expect(stderr).toMatch(new RegExp(`^brug: .* objects=2 .*\\n(  object=\\d ${life}\\n){2}$`));
  },
);

test.for([
  [{ BRUG_ALLOC: 'hoard' }, /BRUG_ALLOC.*expected plain/],
  [{ BRUG_ALLOC: 'template', BRUG_TEMPLATE: '0-1K:glibc,2K-:mremap' }, /using the preset.*"2K-:mremap".*gap/],
  [{ BRUG_ALLOC: 'mimalloc', HEAPSMITH_MIMALLOC: '/absent.so' }, /using plain; cannot load mimalloc.*absent/],
  [{ BRUG_ALLOC: 'auto', HEAPSMITH_TCMALLOC: '/absent.so' }, /going on without tcmalloc/],
])('%j gets one warning, and the program runs', ([variables, warning], context) => {
  needPeers(context);
  const { stderr } = under(variables);
  expect(stderr).toMatch(warning);
  expect(stderr.split('\n')).toHaveLength(2);
});

test('auto saves what it learned, and a later run starts from it', (context) => {
  needPeers(context);
  const cwd = scratch();
  const variables = { ...allocatorEnvironment('brug-auto'), BRUG_PROFILE: 'learned' };
  const samples = () => {
    expect(succeed(grow, { env: variables, cwd }).stderr).toBe('');
    return Number(/^1048576 anvil \d+ (\d+) chosen$/m.exec(readFileSync(join(cwd, 'learned'), 'utf8'))[1]);
  };
  const first = samples();
  const second = samples();
  expect(second).toBeGreaterThan(first);
  // A script that exits after the program must not undo what that learned.
  succeed(['bash', '-c', '"$@"; true', 'bash', ...grow], { env: variables, cwd });
  expect(samples()).toBeGreaterThan(second + first);
  expect(readdirSync(cwd)).toEqual(['learned']);
});

test.for([
  ['with no profile, none', undefined, []],
  ['after a short run, none', 'ran 999', []],
  [
    'after a long run, the one that has been tried least',
    'ran 1000\n64 mimalloc 9 5\n64 jemalloc 9 2',
    ['tcmalloc'],
  ],
  ['and those that it has chosen', '64 mimalloc 9 5 chosen', ['mimalloc']],
])('of the other allocators, auto loads %s', ([, lines, expected], context) => {
  needPeers(context);
  const file = join(scratch(), 'profile');
  if (lines) writeFileSync(file, `brug-profile 2\n${lines}\nend\n`);
  const { stdout, stderr } = under({ BRUG_PROFILE: file }, ['cat', '/proc/self/maps']);
  expect(['jemalloc', 'mimalloc', 'tcmalloc'].filter((name) => stdout.includes(`lib${name}`))).toEqual(
    expected,
  );
  expect(stderr).toBe('');
});

test('auto notes how long the program ran, and a shorter run does not undo that', (context) => {
  needTool(context, 'perl');
  const file = join(scratch(), 'profile');
  under({ BRUG_PROFILE: file }, ['perl', '-e', 'select undef, undef, undef, 0.2']);
  under({ BRUG_PROFILE: file }, ['perl', '-e', '1']);
  expect(Number(/^ran (\d+)$/m.exec(readFileSync(file, 'utf8'))[1])).toBeGreaterThanOrEqual(200);
});

test('a profile that cannot be read at exit is left alone', () => {
  const file = join(scratch(), 'profile');
  const { stderr } = under({ BRUG_PROFILE: file }, ['bash', '-c', 'echo brug-profile 99 >"$BRUG_PROFILE"']);
  expect(stderr).toMatch(/what was learned is lost.*later release/);
  expect(readFileSync(file, 'utf8')).toBe('brug-profile 99\n');
});

test('a damaged profile gets a warning and a cold start, and is left alone', (context) => {
  needPeers(context);
  const file = join(scratch(), 'profile');
  const damaged = readFileSync(fixture('brug-profile-v1.txt'), 'utf8').replace('31 4', 'fast');
  writeFileSync(file, damaged);
  const { stderr } = under({ BRUG_ALLOC: 'auto', BRUG_PROFILE: file, BRUG_STATS: '1' });
  expect(stderr).toMatch(/^brug: BRUG_PROFILE: starting cold.*line 3/);
  expect(stderr).toMatch(/^brug-profile 2$/m);
  expect(stderr).not.toContain('64 glibc 14 37');
  expect(readFileSync(file, 'utf8')).toBe(damaged);
});
