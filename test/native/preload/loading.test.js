import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { allocatorPath } from '../../../lib/allocators/environment.js';
import { builtFile } from '../../../lib/paths.js';
import {
  isInstalled,
  native,
  need,
  needNativeTests,
  needTool,
  ourLibraries,
  scratch,
  succeed,
} from '../../support/helpers.js';

const grow = [builtFile('workload-grow'), 'untimed', '1', '1', '1', '4096', '16777216', 'percent', '100'];
const brug = allocatorPath('brug');

function statsOf(env, command = grow) {
  const { stderr } = succeed(command, { env: { LD_PRELOAD: brug, BRUG_STATS: '1', ...env } });
  return Object.fromEntries(
    [...stderr.matchAll(/(\w+)=(\d+)/g)].map(([, name, value]) => [name, Number(value)]),
  );
}

describe.for(ourLibraries.map((library) => [library.label, library]))(
  '%s',
  ([, { allocator, base, environment }]) => {
    const printed = (context, command, extra = (env) => env) => {
      needNativeTests(context);
      return succeed(command, { env: extra(environment(context)) }).stdout;
    };

    test('honours a program that replaces only the basic new and delete', (context) => {
      expect(printed(context, [native('main-replaces-new')])).toBe('4 4\n');
    });

    test.for([
      ['only the array forms', 'main-replaces-arrays', '2 2\n'],
      ['only delete', 'main-replaces-delete', '4\n'],
      ['only new', 'main-replaces-only-new', '2\n'],
    ])('honours a program that replaces %s', ([, program, counts], context) => {
      expect(printed(context, [native(program)])).toBe(counts);
    });

    test("throws bad_alloc in a C program's C++ plugin", (context) => {
      expect(printed(context, [native('main-plugin-host'), native('lib-plugin.so')])).toBe('works\n');
    });

    if (base) return;

    test.for(['before', 'after'])(
      'starts beside a library, %s it, that allocates early and in dlsym',
      (order, context) => {
        const early = native('lib-early.so');
        const beside = ({ LD_PRELOAD }) => ({
          LD_PRELOAD: order === 'before' ? `${early}:${LD_PRELOAD}` : `${LD_PRELOAD}:${early}`,
        });
        expect(printed(context, [native('main-replaces-new')], beside)).toBe('4 4\n');
      },
    );

    test('needs libc alone, and exports only the allocation functions and its wrappers', (context) => {
      needTool(context, 'readelf');
      const library = allocatorPath(allocator.name);
      const needed = succeed(['readelf', '-d', library]).stdout.match(/(?<=Shared library: \[)[^\]]+/g);
      expect(needed.filter((name) => !/^(libc\.so|ld-linux)/.test(name))).toEqual([]);
      const exported = succeed(['nm', '-D', '--defined-only', library]).stdout.match(/(?<= [A-Zu] ).*/g);
      // The helper thread steps aside for these.
      const wrapped =
        /^(syscall|prctl|clone|fork|_Fork|pthread_create|(setr|pr)limit(64)?|unshare|setns|capset|set(e|re|res|fs)?[ug]id|(set|init)groups)$/;
      const hasHelper = ['anvil', 'brug', 'customnew'].some((name) => library.endsWith(`lib${name}.so`));
      expect(
        exported.filter(
          (name) =>
            !(hasHelper && wrapped.test(name)) &&
            !/^_Z(nw|na|dl|da)|alloc|free|memalign|^mallinfo2?$|^(anvil|brug|heapsmith|mi|tc)_|^(__libc_start_main|__register_atfork|pthread_atfork@.*|GLIBC_2.2.5|dlm?open|popen|mlock(2|all)?)$/.test(
              name,
            ),
        ),
      ).toEqual([]);
      expect(exported.filter((name) => /^_Z/.test(name))).toHaveLength(20);
    });
  },
);

describe('libbrug.so', () => {
  test('works when it is copied alone, and says what it did', () => {
    const copy = join(scratch(), 'libbrug.so');
    copyFileSync(brug, copy);
    const stats = statsOf({ LD_PRELOAD: copy });
    expect(stats.moves).toBeGreaterThan(0);
    expect(stats.remaps).toBeGreaterThan(0);
    expect(stats.bytes_not_copied).toBeGreaterThan(12 << 20);
    expect(stats.bytes_copied).toBeLessThan(2 << 20);
  });

  test('is silent unless asked', () => {
    expect(succeed(grow, { env: { LD_PRELOAD: brug } }).stderr).toBe('');
  });

  test("reports from a program that has closed stderr, and not into the program's own file", () => {
    const file = join(scratch(), 'own');
    expect(statsOf({}, ['bash', '-c', 'exec 2>"$0"', file])).toHaveProperty('remaps');
    expect(readFileSync(file, 'utf8')).toBe('');
  });

  test('obeys its settings', () => {
    expect(statsOf({ BRUG_SWITCH_POINT: '1g' }).mapped).toBe(0);
    expect(statsOf({ BRUG_HUGE_PAGES: 'off' }).huge).toBe(0);
    const creep = [grow[0], 'untimed', '1', '1', '1', '100', '20000', 'bytes', '100'];
    expect(statsOf({}, creep).room_ahead).toBeGreaterThan(0);
    expect(statsOf({ BRUG_COUNTER_THRESHOLD: '0' }, creep).room_ahead).toBe(0);
    const twice = grow.with(4, '2');
    expect(statsOf({}, twice).cache_hits).toBeGreaterThan(0);
    expect(statsOf({ BRUG_CACHE_SIZE: '0' }, twice).cache_hits).toBe(0);
  });

  test.for([
    ['BRUG_SWITCH_POINT', 'lots'],
    ['BRUG_SWITCH_POINT', '1'],
    ['BRUG_SWITCH_POINT', '9'.repeat(5000)],
    ['BRUG_COUNTER_THRESHOLD', '-1'],
    ['BRUG_HUGE_PAGES', 'may\nbe'],
    ['BRUG_CACHE_SIZE', '1.5X'],
    ['BRUG_SWITCHPOINT', '1M'],
  ])('warns once about a bad %s and runs with the default', ([name, value]) => {
    const { stderr } = succeed(grow, { env: { LD_PRELOAD: brug, [name]: value } });
    expect(stderr).toMatch(new RegExp(`^brug: [^\\n]*${name}[^\\n]*\\n$`));
    expect(statsOf({ [name]: value }).remaps).toBeGreaterThan(0);
  });

  test('takes the allocator that the program links as its base', (context) => {
    need(context, isInstalled('jemalloc'), 'jemalloc');
    const directory = scratch();
    const [program, jemalloc] = [join(directory, 'linked'), join(directory, 'libjemalloc.so.2')];
    copyFileSync(allocatorPath('jemalloc'), jemalloc);
    succeed([
      'cc',
      join(import.meta.dirname, 'sources/usable-size.c'),
      '-o',
      program,
      jemalloc,
      `-Wl,-rpath,${directory}`,
    ]);
    const smallBlock = (LD_PRELOAD) => succeed([program], { env: { LD_PRELOAD } }).stdout;
    expect(smallBlock(brug)).toBe('8\n');
    expect(smallBlock(`${brug}:libc.so.6`)).toBe('24\n');
  });
});
