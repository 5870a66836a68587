import { mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { includeDirectory, packageRoot } from '../../../lib/paths.js';
import { fixture, heapsmith, needTool, run, scratch, succeed } from '../../support/helpers.js';

const source = (name) => join(import.meta.dirname, 'sources', name);
const examples = join(packageRoot, 'examples');
const compiler = [
  'c++',
  '-std=c++20',
  '-Wall',
  '-Wextra',
  '-Werror',
  `-I${heapsmith(['path', 'include']).stdout.trim()}`,
];

let precompiled;
beforeAll(() => {
  precompiled = mkdtempSync(join(tmpdir(), 'heapsmith-test-'));
  const header = join(precompiled, 'library.hpp');
  writeFileSync(
    header,
    readFileSync(source('composition.cpp'), 'utf8')
      .match(/^#include.*\n/gm)
      .join(''),
  );
  succeed([...compiler, '-x', 'c++-header', header, '-o', `${header}.gch`]);
  return () => rmSync(precompiled, { recursive: true });
});

test.for([
  ['HEAP', 'StrictSegHeap<LeaQuickClasses, ZoneHeap<MmapHeap>>', 'its parent must know sizes'],
  ['HEAP', 'SegHeap<LeaQuickClasses, BufferHeap>', 'its parent must know sizes'],
  ['HEAP', 'XallocHeap<LinkedPoolHeap<8, 8>>', 'with 16-byte alignment'],
  ['HEAP', 'CoalesceHeap<LeaBins, MmapHeap>', 'needs boundary tags'],
  ['HEAP', 'ThresholdHeap<100, MallocHeap>', 'empties the bins of a Seg heap'],
  ['HEAP', 'ThresholdHeap<100, KingsleyHeap>', 'must reuse freed memory'],
  ['HEAP', 'ThreadHeap<LeaHeap>', 'use PHOThreadHeap'],
  ['HEAP', 'PHOThreadHeap<LeaOver<UniqueHeap<SbrkHeap>>>', 'the same UniqueHeap'],
  ['HEAP', 'FreelistHeap<ObstackHeap<MallocHeap>>', 'frees every later block'],
  ['HEAP', 'SizeHeap<ThrowExceptionHeap<MallocHeap>>', 'must be outermost'],
  ['HEAP', 'LinkedPoolHeap<70000>', 'does not fit in a page'],
  ['HEAP', 'BitPoolHeap<8, 8, 5000>', 'must be a power of two'],
  ['HEAP', 'LinkedPoolHeap<8, 8, 4096, BufferHeap>', 'must align pages'],
  ['PRELOADED', 'KingsleyHeap', 'must be thread-safe'],
  ['PRELOADED', 'LockedHeap<FreelistHeap<MallocHeap>>', 'would call itself'],
])('%s %s does not compile, and the first error says why', ([macro, heap, why]) => {
  const { status, stderr } = run([
    ...compiler,
    '-fsyntax-only',
    '-include',
    join(precompiled, 'library.hpp'),
    `-D${macro}=${heap}`,
    source('composition.cpp'),
  ]);
  expect(status).not.toBe(0);
  expect(stderr.match(/error: .*/)[0]).toContain(why);
});

test('every header that users include compiles alone, and every layer is in the reference', () => {
  const headers = readdirSync(includeDirectory, { recursive: true }).filter((name) =>
    /^heapsmith\/(layers\/.*|\w+|brug\/scope|core\/contract)\.hpp$/.test(name),
  );
  succeed([...compiler, '-w', '-fsyntax-only', '-x', 'c++', ...headers], { cwd: includeDirectory });

  const reference = readFileSync(join(packageRoot, 'docs/layers.md'), 'utf8');
  const layers = headers
    .filter((name) => name.includes('layers/'))
    .flatMap(
      (name) =>
        readFileSync(join(includeDirectory, name), 'utf8').match(
          /(?<=^(class|using) (\[\[.*\]\] )?)\w+Heap\b/gm,
        ) ?? [],
    );
  expect(layers.length).toBeGreaterThan(30);
  expect(layers.filter((name) => !reference.includes(`\`${name}`))).toEqual([]);
});

test('mistakes are caught in a release build', () => {
  const program = join(scratch(), 'misuse');
  succeed([...compiler, '-O2', '-DNDEBUG', source('misuse.cpp'), '-o', program]);
  expect(run([program, 'double free'])).toMatchObject({
    signal: 'SIGABRT',
    stderr: expect.stringMatching(/^heapsmith: double free of the block of 12 bytes at 0x[0-9a-f]+\n$/),
  });
  expect(run([program, 'foreign object']).stderr).toContain('is not an object of this obstack');
  expect(succeed([program]).stderr).toContain('leak of 12 bytes in 1 block');
});

test('five lines and one compiler command make an allocator that run takes', () => {
  const cwd = scratch();
  succeed([...compiler, '-O2', '-shared', '-fPIC', join(examples, 'my-allocator.cpp'), '-o', 'my.so'], {
    cwd,
  });
  const under = (command) => heapsmith(['run', '--allocator', './my.so', '--', ...command], { cwd });
  const command = ['node', fixture('compress.mjs')];
  expect(under(command)).toMatchObject({ status: 0, stdout: succeed(command).stdout, stderr: '' });
  expect(under(['cat', '/proc/self/maps']).stdout).toContain('my.so');
});

test('a preloaded diagnostic stack reports at exit', () => {
  const library = join(scratch(), 'debug.so');
  const heap = '-DPRELOADED=LockedHeap<ProfileHeap<DebugHeap<NextHeap>>>';
  succeed([...compiler, '-shared', '-fPIC', heap, source('composition.cpp'), '-o', library]);
  const { stdout, stderr } = succeed(['bash', '-c', 'echo "$(echo forked)"'], {
    env: { LD_PRELOAD: library },
  });
  expect(stdout).toBe('forked\n');
  expect(stderr).toMatch(/allocations=[1-9].*fragmentation=\d+%\n.*leak of/);
  // ls closes stderr before it exits.
  expect(succeed(['ls', '/'], { env: { LD_PRELOAD: library } }).stderr).toContain('allocations=');
});

test('the examples build as another project, through find_package, and run', (context) => {
  needTool(context, 'cmake');
  const out = scratch();
  succeed([
    'cmake',
    '-S',
    examples,
    '-B',
    out,
    `-Dheapsmith_DIR=${heapsmith(['path', 'cmake']).stdout.trim()}`,
  ]);
  succeed(['cmake', '--build', out, '-j', '2']);
  const env = { LD_PRELOAD: join(out, 'libmy-allocator.so') };
  const output = (name) => succeed([join(out, name)], { env }).stdout;
  expect(output('containers')).toBe('list: 9 numbers\nvector: 41% lost to rounding\nparticle: at 0\n');
  expect(output('own-layer')).toBe('a gigabyte is refused\noverrun in a block of 5 bytes\n');
  expect(output('pools')).toBe('particles are 24 bytes apart\n1000 words\n');
  expect(output('compacting')).toMatch(/^no room\nmoved \d+ blocks\nroom, and the text is intact\n$/);
  expect(succeed([join(out, 'linked-anvil')]).stdout).toBe("Anvil's: 1, live: 980 KiB more\n");
  expect(output('words')).toBe('layers\nall\nthe\nway\ndown\n');
});

test('find_package also finds an installed copy', (context) => {
  needTool(context, 'cmake');
  const [build, prefix, out] = [scratch(), scratch(), scratch()];
  succeed(['cmake', '-S', packageRoot, '-B', build]);
  succeed(['cmake', '--install', build, '--prefix', prefix]);
  succeed(['cmake', '-S', examples, '-B', out, `-DCMAKE_PREFIX_PATH=${prefix}`]);
  succeed(['cmake', '--build', out, '--target', 'words']);
  expect(succeed([join(out, 'words')]).stdout).toContain('layers');
});

test('the C wrappers link with a C compiler alone', () => {
  const cwd = scratch();
  succeed([...compiler, '-O2', '-fno-exceptions', '-c', join(includeDirectory, 'heapsmith/c_api.cpp')], {
    cwd,
  });
  succeed(['cc', '-std=c99', `-I${includeDirectory}`, join(examples, 'words.c'), 'c_api.o'], { cwd });
  expect(succeed([join(cwd, 'a.out')]).stdout).toContain('down');
});
