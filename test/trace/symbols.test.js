import { mkdirSync, readFileSync, renameSync, rmSync, utimesSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { profile } from '../../lib/index.js';
import { readSymbolFacts } from '../../lib/trace/elf-symbols.js';
import { bareName, tidied } from '../../lib/trace/names.js';
import { heapsmith, needTool, scratch, succeed } from '../support/helpers.js';
import { buildVersion, traceOf } from '../support/traces.js';

async function recorded({ keepSymbols = false, flags = [], loader = [] } = {}) {
  vi.stubEnv('XDG_CACHE_HOME', scratch());
  const cwd = scratch();
  const program = buildVersion(cwd, ...flags);
  const trace = await traceOf([...loader, program], { stacks: true, keepSymbols });
  const leader = async (options) => {
    const { sites, warnings } = await profile(trace, options);
    return [sites[0].function, sites[0].location.split(':')[0], ...warnings].join(' ');
  };
  return { cwd, program, trace, leader };
}

const NAMED = 'leak versions.c';

test('a binary that was touched or moved is known by its build ID, and a rebuilt one is not mistaken for it', async () => {
  const { cwd, program, leader } = await recorded();
  utimesSync(program, 1, 1);
  expect(await leader()).toBe(NAMED);
  const elsewhere = scratch();
  mkdirSync(join(elsewhere, 'a/b'), { recursive: true });
  renameSync(program, join(elsewhere, 'a/b/renamed'));
  buildVersion(cwd, '-DHELD=5');
  expect(await leader()).toMatch(/^program\+0x.*has changed or gone.*--symbols/);
  expect(await leader({ symbols: [elsewhere] })).toBe(NAMED);
  await expect(leader({ symbols: [join(elsewhere, 'none')] })).rejects.toThrow(
    'a file or a folder that exists',
  );
});

test.for(['beside it', 'as a file', 'by its ID'])(
  'a stripped binary has its debug file %s',
  async (where) => {
    const { cwd, program, leader } = await recorded();
    const [store, { buildId }] = [scratch(), readSymbolFacts(program)];
    const file = {
      'beside it': `${program}.debug`,
      'as a file': join(store, 'anything'),
      'by its ID': join(store, '.build-id', buildId.slice(0, 2), `${buildId.slice(2)}.debug`),
    }[where];
    mkdirSync(join(file, '..'), { recursive: true });
    succeed(['objcopy', '--only-keep-debug', program, file], { cwd });
    succeed(['strip', program]);
    expect(await leader({ symbols: { 'as a file': [file], 'by its ID': [store] }[where] })).toBe(NAMED);
  },
);

test('with no build ID, the size and time must be the same', async () => {
  const { program, leader } = await recorded({ flags: ['-Wl,--build-id=none'] });
  expect(await leader()).toBe(NAMED);
  utimesSync(program, 1, 1);
  expect(await leader()).toContain('has changed or gone');
});

test('by default the names outlast the binary', async () => {
  const { program, leader } = await recorded({ keepSymbols: true });
  rmSync(program);
  expect(await leader()).toBe(NAMED);
});

test('a program that is started through the loader is recorded, with its own names', async () => {
  expect(await (await recorded({ loader: ['/lib64/ld-linux-x86-64.so.2'] })).leader()).toBe(NAMED);
});

test("Go's pprof reads the export, with names, lines and each measure", async (context) => {
  needTool(context, 'go');
  const { cwd, program, trace } = await recorded();
  expect(heapsmith(['profile', trace, '--pprof', 'heap.pb.gz'], { cwd }).status).toBe(0);
  rmSync(program);
  const env = { GOCACHE: join(cwd, 'go'), GOFLAGS: '', GOPROXY: 'off', GOTOOLCHAIN: 'local' };
  const pprof = (...flags) =>
    succeed(['go', 'tool', 'pprof', '-unit=B', ...flags, 'heap.pb.gz'], { cwd, env }).stdout;
  expect(pprof('-top', '-lines')).toMatch(
    /of 1500B total.*\n +1000B .* leak \S+versions\.c:16\n +500B .* same /s,
  );
  expect(pprof('-traces', '-sample_index=peak_space')).toMatch(/90000B +hold\n +enter\n +main\n/);
  expect(readFileSync(join(cwd, 'heap.pb.gz')).readUInt16BE()).toBe(0x1f8b);
});

test.for([
  [
    '_$LT$a..B$LT$T$GT$$u20$as$u20$core..ops..Drop$GT$::drop::h0123456789abcdef',
    '<a::B<T> as core::ops::Drop>::drop',
    'a::B::drop',
  ],
  ['parse.constprop.0.isra.0', 'parse', 'parse'],
  ['int f<int>(int) [clone .cold]', 'int f<int>(int)', 'f'],
  ['a::B<int>::operator<<(int)', 'a::B<int>::operator<<(int)', 'a::B::operator<<'],
  ['(anonymous namespace)::run()', '(anonymous namespace)::run()', 'run'],
  ['a::cooperator(int)', 'a::cooperator(int)', 'a::cooperator'],
])('%s is tidied and shortened', ([name, tidy, bare]) =>
  expect([tidied(name), bareName(tidied(name))]).toEqual([tidy, bare]),
);
