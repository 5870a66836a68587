import { statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { allocatorPath, profile, renderReport } from '../../lib/index.js';
import { steadyGain } from '../../lib/trace/growth.js';
import { bareName } from '../../lib/trace/names.js';
import { heapsmith, needPeers, needTool, scratch, succeed } from '../support/helpers.js';
import { buildVersion, namesOf, source, traceOf, useScenes } from '../support/traces.js';

const { program, profileOf } = useScenes();
const leaking = ({ sites }) => sites.filter(({ leakedBytes }) => leakedBytes > 0);
const total = (list, field) => list.reduce((sum, each) => sum + each[field], 0);

test('a leak of varied sizes is one site, and comes first, with its callers', async () => {
  const result = await profileOf('sizes');
  const bytes = Array.from({ length: 20000 }, (_, round) => 24 + (round % 700)).reduce((a, b) => a + b);
  expect(leaking(result)).toMatchObject([{ function: 'drip(int)', leakedBytes: bytes, leakedBlocks: 20000 }]);
  expect(namesOf(result.sites[0].frames)).toEqual(['drip', 'varied_sizes', 'main']);
  const { totals, sites, calls } = result;
  for (const list of [sites, calls.stacks])
    expect(['allocations', 'bytes', 'bytesAtPeak'].map((field) => total(list, field))).toEqual([
      totals.allocations,
      totals.bytesAllocated,
      totals.peakBytes,
    ]);
  const screen = (await renderReport(result, 'terminal')).split('\nSizes')[0];
  expect(screen).toMatch(
    /Totals.*Leaked: .*drip \(sites\.cpp:\d+\).*from varied_sizes.*At the peak.*Allocations/s,
  );
  expect(screen.split('\n').filter((line) => line.length > 80)).toEqual([]);
});

test("a wrapper's caller is blamed, where the wrapper is found or named", async () => {
  const found = await profileOf('wrappers');
  expect(leaking(found)).toMatchObject([
    { function: 'careless()', through: 'pool_alloc', leakedBytes: 300000 },
    { function: 'grab(unsigned long)' },
  ]);
  expect(namesOf(leaking(await profileOf('wrappers', { wrappers: ['grab'] })))).toEqual([
    'careless',
    'grasping',
  ]);
});

test('the standard containers are never blamed, even for a type with no linkage', async () => {
  const { sites } = await profileOf('containers');
  const busy = sites.filter(({ allocations }) => allocations > 5);
  expect(busy.map((site) => bareName(site.function))).toEqual(['containers', 'containers']);
  expect(busy.map(({ location }) => location.split(':')[0])).toEqual(['sites.cpp', 'sites.cpp']);
});

test.for(
  [['-O', '-g'], ['-Copt-level=0'], ['-O', '-g', '-Csymbol-mangling-version=v0']].map((flags) => [
    flags.join(' '),
    flags,
  ]),
)("Rust's own functions are blamed and demangled, with %s", async ([, flags], context) => {
  needTool(context, 'rustc');
  const cwd = scratch();
  succeed(['rustc', ...flags, source('names.rs')], { cwd });
  const { sites } = await profile(await traceOf([join(cwd, 'names')]));
  expect(new Set(namesOf(leaking({ sites })))).toEqual(new Set(['names::label_all']));
  expect(namesOf(sites)).toContain('<names::Ledger as core::clone::Clone>::clone');
});

test('deep stacks stay apart, and one that is too deep is marked', async () => {
  expect(
    leaking(await profileOf('depths')).map(({ frames, leakedBytes }) => [namesOf(frames), leakedBytes]),
  ).toEqual([
    [['descend', 'by_north', 'depths', 'main'], 7000],
    [['descend', 'by_south', 'depths', 'main'], 5000],
    [['descend', '[cut]'], 3000],
  ]);
});

test('recursion gives a small trace, with every stack in it', async () => {
  const trace = await traceOf([program, 'tree']);
  const depths = [];
  const onStacks = (lines) => {
    for (const line of lines) {
      const depth = line.split('branch(int)').length - 1;
      depths[depth] = (depths[depth] ?? 0) + 1;
    }
  };
  expect(leaking(await profile(trace, { onStacks }))).toMatchObject([{ leakedBlocks: 2 ** 17 - 1 }]);
  expect(depths.slice(1)).toEqual(Array.from({ length: 17 }, (_, depth) => 2 ** depth));
  expect(statSync(trace).size).toBeLessThan(2 ** 17);
});

test('what the runtimes keep is shown apart, whether or not they can be asked to free it', async () => {
  const clean = await profileOf('clean');
  expect([clean.totals.leakedBytes, clean.leaks.bytes, clean.leaks.runtime.bytes > 70000]).toEqual([
    0,
    0,
    true,
  ]);
  expect(await renderReport(clean, 'terminal')).toMatch(/Leaked: nothing\n.*runtime keeps/);
  const busy = await profileOf('thread');
  expect(busy.leaks.runtime.bytes).toBeGreaterThan(70000);
  expect(busy.leaks.bytes + busy.leaks.runtime.bytes).toBe(busy.totals.leakedBytes);
  expect(new Set(namesOf(leaking(busy)))).toEqual(new Set(['leave_a_thread']));
  expect(leaking(busy).map(({ leakedBytes }) => leakedBytes)).toContain(5);
});

test('the table counts as leaked what the list does, and not what is kept or suppressed', async () => {
  const file = join(scratch(), 'known');
  writeFileSync(file, 'leak:careless');
  for (const { rows, leaks, totals } of [
    await profileOf('thread'),
    await profileOf('wrappers', { suppressions: [file] }),
  ]) {
    expect(leaks.bytes).toBeLessThan(totals.leakedBytes);
    expect([total(rows, 'leakedBytes'), total(rows, 'leaked')]).toEqual([leaks.bytes, leaks.blocks]);
  }
});

test('a suppression matches any frame, by function, file or module', async () => {
  const [trace, file] = [await traceOf([program, 'wrappers']), join(scratch(), 'known')];
  const left = async (text) => {
    writeFileSync(file, text);
    return namesOf(leaking(await profile(trace, { suppressions: [file] })));
  };
  expect(await left('# known\nleak:pool_al\n')).toEqual(['grab']);
  expect(await left(Buffer.from('\ufeff\r\n  Leak: ^gr*ing()$\r\n', 'utf16le'))).toEqual(['careless']);
  expect(await left('leak:^areless\nleak:grab$\nleak:c.reless')).toEqual(['careless', 'grab']);
  expect(await left('leak:sources/sites.cpp')).toEqual([]);
  expect(await left('leak:/sites$')).toEqual([]);
  expect(heapsmith(['profile', trace, '--suppressions', file]).stdout).toContain(
    'Suppressed by leak:/sites$: 303 KiB',
  );
  await expect(left('\nrace:grab')).rejects.toThrow(/known, line 2: expected "leak:"/);
});

test('a site that keeps rising is named, though all is freed; a cache that fills is not', async () => {
  const { sites, leaks } = await profileOf('server');
  expect([leaks.bytes, namesOf(sites.filter(({ growthBytes }) => growthBytes > 0))]).toEqual([
    0,
    ['remember'],
  ]);
});

test.for([
  ['a line', true, (at) => at],
  ['a line on a high base', true, (at) => (at > 0.05 ? 100 + at : 0)],
  ['a line that starts late', true, (at) => Math.max(at - 0.35, 0)],
  ['an array that doubles', true, (at) => 2 ** Math.ceil(Math.log2(0.01 + 0.6 * at))],
  ['a line under large bursts', true, (at, index) => at + 5 * (index % 3)],
  ['a cache that is full in time', false, (at) => Math.min(at, 0.7)],
  ['one late block', false, (at) => Number(at > 0.9)],
  ['a saw', false, (at) => (at * 3.3) % 1],
  ['a level with noise', false, (_, index) => 10 + Math.sin(index * index)],
])('%s keeps rising: %s', ([, rises, shape]) => {
  expect(steadyGain(Array.from({ length: 100 }, (_, index) => 1e6 * shape(index / 99, index))) > 0).toBe(
    rises,
  );
});

test('mappings that can be touched are shown beside RSS, with the place that made them', async () => {
  const result = await profileOf('mappings');
  const { peakRssBytes, points, findings, mappings } = result.memory;
  expect(points.at(-1)).toMatchObject({ mappedBytes: 64 << 20 });
  expect(peakRssBytes / (64 << 20)).toBeCloseTo(1.1, 0);
  expect(findings).toMatchObject([{ cause: 'mmap' }]);
  expect(mappings).toMatchObject([{ lastBytes: 64 << 20, peakBytes: 72 << 20 }]);
  expect(await renderReport(result, 'terminal')).toMatch(/map_tables.*of RSS/s);
});

test('fragmentation is named where survivors pin memory, and not where a program frees all and ends', async () => {
  const pinned = await profileOf('pinned');
  expect(pinned.memory.findings).toMatchObject([
    { cause: 'fragmentation', detail: expect.stringContaining('compare') },
  ]);
  expect((await profileOf('emptied')).memory.findings).toEqual([]);
});

test.for([
  ['jemalloc', 'mallocx', 'rallocx', 'sdallocx'],
  ['mimalloc', 'mi_malloc', 'mi_realloc', 'mi_free'],
  ['tcmalloc', 'tc_malloc', 'tc_realloc', 'tc_free'],
])(
  "the own functions under %s are recorded once, and the allocator's mappings are not",
  async ([name, ...calls], context) => {
    needPeers(context);
    const cwd = scratch();
    succeed(['cc', '-g', '-fno-builtin', '-D_GNU_SOURCE', source('own_functions.c')], { cwd });
    const env = { LD_PRELOAD: allocatorPath(name) };
    expect(
      heapsmith(['record', '-o', 'trace', '--stacks', '--', './a.out', ...calls], { cwd, env }).status,
    ).toBe(0);
    const { sites, totals, memory } = await profile(join(cwd, 'trace'));
    const own = sites.filter((site) => site.function === 'main');
    expect([total(own, 'allocations'), total(own, 'leakedBytes')]).toEqual([1006, 3 << 20]);
    expect([totals.unknownFrees, memory.peakMappedBytes]).toEqual([0, 0]);
  },
);

test('a plugin that is loaded again and again is one module, and is looked up once', async (context) => {
  needTool(context, 'addr2line');
  const cwd = scratch();
  const trace = await traceOf([program, buildVersion(cwd, '-shared', '-fPIC')]);
  const tool = succeed(['sh', '-c', 'command -v addr2line']).stdout.trim();
  writeFileSync(join(cwd, 'llvm-addr2line-19'), `#!/bin/sh\necho "$*" >>${cwd}/calls\nexec ${tool} "$@"\n`, {
    mode: 0o755,
  });
  vi.stubEnv('PATH', `${cwd}:${process.env.PATH}`);
  const result = await profile(trace);
  vi.stubEnv('PATH', process.env.PATH.slice(cwd.length + 1));
  expect(leaking(result)).toMatchObject([{ function: 'leak', leakedBytes: 200000 }, { function: 'same' }]);
  expect(succeed(['grep', '-c', '/program$', 'calls'], { cwd }).stdout).toBe('1\n');
});
