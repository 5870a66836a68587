import { dirname, isAbsolute, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { allocatorEnvironment, allocatorPath } from '../../../lib/index.js';
import { builtFile, packageRoot } from '../../../lib/paths.js';
import {
  heapsmith,
  native,
  need,
  needNativeTests,
  needPass,
  needPeers,
  run,
  scratch,
  succeed,
} from '../../support/helpers.js';

const source = (name) => join(import.meta.dirname, 'sources', name);
const customnew = allocatorPath('customnew');
const linking = [customnew, `-Wl,-rpath,${dirname(customnew)}`];
const nodes = [builtFile('workload-objects'), 'nodes-32-48', '50000'];

function stats(env, command = nodes) {
  const { stderr } = succeed(command, { env: { LD_PRELOAD: customnew, CUSTOMNEW_STATS: '1', ...env } });
  return Object.fromEntries(
    [...stderr.matchAll(/(\w+)=(\d+)/g)].map(([, name, value]) => [name, Number(value)]),
  );
}

test('the threshold decides what is pooled, and malloc is left alone', () => {
  expect(stats({}).peak_pool_bytes / (50000 * 80)).toBeCloseTo(1, 1);
  expect(stats({ CUSTOMNEW_THRESHOLD: '32' }).peak_pool_bytes / (50000 * 32)).toBeCloseTo(1, 1);
  expect(stats({ CUSTOMNEW_THRESHOLD: '0' }).peak_pool_bytes).toBe(0);
  expect(stats({}, ['ls', '/']).peak_pool_bytes).toBe(0);
  expect(stats({ CUSTOMNEW_MALLOC: 'on' }, ['ls', '/']).peak_pool_bytes).toBeGreaterThan(0);
});

test('a bad setting gets one warning and the default', () => {
  const { stderr } = succeed(nodes, { env: { LD_PRELOAD: customnew, CUSTOMNEW_THRESHOLD: '2K' } });
  expect(stderr).toMatch(
    /^customnew: CUSTOMNEW_THRESHOLD: using the default; expected .* 1024, received "2K"\n$/,
  );
});

test('it stacks with Brug in either order', () => {
  const mixed = [builtFile('workload-collections'), 'hash-map', '100000'];
  const ours = allocatorEnvironment('customnew', { base: 'brug' }).LD_PRELOAD;
  for (const LD_PRELOAD of [ours, ours.split(':').reverse().join(':')]) {
    const { mapped, peak_pool_bytes } = stats({ LD_PRELOAD, BRUG_STATS: '1' }, mixed);
    expect(mapped).toBeGreaterThan(0);
    expect(peak_pool_bytes).toBeGreaterThan(3_000_000);
  }
});

test('linked, it lets free and delete mix, and stops a double delete', () => {
  const program = join(scratch(), 'misuse');
  succeed(['c++', '-w', source('misuse.cpp'), ...linking, '-o', program]);
  expect(succeed([program, 'mix']).stdout).toBe('48\n');
  expect(run([program, 'twice'])).toMatchObject({
    signal: 'SIGABRT',
    stderr: expect.stringContaining('double free'),
  });
});

test('brought in by a plugin, behind libc, it leaves the runtime able to free', (context) => {
  needNativeTests(context);
  const plugin = join(scratch(), 'plugin.so');
  succeed(['c++', '-std=c++20', '-O2', '-shared', '-fPIC', source('plugin.cpp'), ...linking, '-o', plugin]);
  for (const preload of [{}, { LD_PRELOAD: 'libstdc++.so.6' }])
    expect(succeed([native('main-plugin-host'), plugin], { env: preload }).stdout).toBe('works\n');
});

test('with a static runtime, a new that fails still throws', (context) => {
  const archive = succeed(['c++', '-print-file-name=libstdc++.a']).stdout.trim();
  need(context, isAbsolute(archive), 'a static libstdc++');
  const program = join(scratch(), 'misuse');
  succeed(['c++', '-w', '-static-libstdc++', source('misuse.cpp'), ...linking, '-o', program]);
  expect(succeed([program, 'huge']).stdout).toBe('bad_alloc\n');
});

test('a library frees the nodes that another made in a hidden copy of the pools', () => {
  const cwd = scratch();
  const compile = ['c++', '-std=c++20', `-I${join(packageRoot, 'native/include')}`, source('lists.cpp')];
  const library = [...compile, '-shared', '-fPIC', '-s', '-ffunction-sections', '-Wl,--gc-sections'];
  succeed([...library, '-O2', '-flto', '-fvisibility=hidden', '-o', 'hidden.so'], { cwd });
  succeed([...library, `-Wl,--version-script=${source('lists.map')}`, '-o', 'local.so'], { cwd });
  succeed([...compile, '-DHOST', '-o', 'host'], { cwd });
  const { stdout } = succeed([join(cwd, 'host'), './hidden.so', './local.so'], { cwd });
  expect(stdout).toBe('s.o.o.' + 'o.s.o.' + 'o.o.s.');
});

test('what cannot be preloaded says so', () => {
  expect(heapsmith(['run', '--allocator', 'linked-pool', '--', 'true'])).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('cannot be preloaded'),
  });
});

describe('the compiler pass', () => {
  function compiled(context, files, change = (flags) => flags) {
    needPass(context);
    const cwd = scratch();
    const flags = change(heapsmith(['flags']).stdout.trim().split(' '));
    succeed(['c++', '-O2', '-c', source('elsewhere.cpp')], { cwd });
    succeed(['clang++-19', '-Werror', ...flags, '-c', files, '-o', 'main.o'], { cwd });
    succeed(['clang++-19', '-Werror', ...flags, 'main.o', 'elsewhere.o', '-o', 'program'], { cwd });
    return join(cwd, 'program');
  }
  const ending = 'caught bad_alloc ~~ 40\n';

  test.for(['-O0', '-O2'])(
    'gives each type its own size at %s, and bytes 16-byte alignment',
    (level, context) => {
      needPeers(context);
      const program = compiled(context, source('shapes.cpp'), (flags) => [...flags, level]);
      const expected =
        'plain=24 virtual-base=24 nothrow=24 array=24 bytes=32 cast-bytes=32 cast-fixed=32 raw=32 wide=48 long-double=16 line=64 ' +
        `list=24 map=40 ${ending}`;
      expect(succeed([program]).stdout).toBe(expected);
      // Another allocator that comes first gets every call, as if there had been no pass.
      const { stdout } = succeed([program], { env: allocatorEnvironment('jemalloc') });
      expect(stdout).toMatch(/^plain=32 .* list=32 map=48 caught/);
    },
  );

  test.for(['-g', '-fnew-alignment=8'])('falls back to 16 where it must, without %s', (flag, context) => {
    const program = compiled(context, source('shapes.cpp'), (flags) => flags.filter((each) => each !== flag));
    expect(succeed([program]).stdout).toMatch(new RegExp(`virtual-base=32 .*${ending}`));
  });

  test('leaves a program its own new and delete', (context) => {
    const program = compiled(
      context,
      join(packageRoot, 'test/native/preload/fixtures/main-replaces-new.cpp'),
    );
    expect(succeed([program]).stdout).toBe('4 4\n');
  });

  test('names the packages that it lacks', () => {
    const { status, stderr } = heapsmith(['flags'], { env: { PATH: scratch() } });
    expect(status).toBe(1);
    expect(stderr).toContain('clang-19 and llvm-19-dev');
  });
});
