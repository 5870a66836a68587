// Our libraries beside other owners of malloc, plugins, and each other.

import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { allocatorEnvironment, allocatorPath } from '../../../lib/allocators/environment.js';
import {
  fixture,
  native,
  needNativeTests,
  needPeers,
  needTool,
  ourLibraries,
  scratch,
  succeed,
} from '../../support/helpers.js';
import { needModules } from '../../support/needs.js';

function printed(context, [program, ...args], env) {
  needNativeTests(context);
  return succeed([program.startsWith('main-') ? native(program) : program, ...args], { env }).stdout;
}

describe.for(ourLibraries.map((library) => [library.label, library]))(
  '%s',
  ([, { allocator, base, environment }]) => {
    test('serves a plugin loaded with RTLD_DEEPBIND, and leaves the lookups sound', (context) => {
      expect(printed(context, ['main-deep-host'], environment(context))).toBe(
        'libc untouched without the flag: yes\nworks: yes\nshares free: yes\ndlsym as before: yes\n',
      );
    });

    // Preloaded, mimalloc itself takes the name that the plugin uses.
    if (!base?.startsWith('mimalloc'))
      test('leaves a plugin its own allocator', (context) => {
        const command = ['main-plugin-host', native('lib-private-allocator.so')];
        expect(printed(context, command, environment(context))).toBe('works\n');
      });

    test('does not call the loader for a nothrow new', (context) => {
      const command = ['main-nothrow', native('lib-waits-for-thread.so')];
      expect(printed(context, command, environment(context))).toBe('error kept\nloaded\n');
    });

    test('follows a program that has its own malloc', (context) => {
      expect(printed(context, ['main-owns-malloc'], environment(context))).toBe('done\n');
    });

    test('serves a program whose own memalign calls aligned_alloc', (context) => {
      expect(printed(context, ['main-shims-memalign'], environment(context))).toBe('done\n');
    });

    test('does not wait for a lock of the loader that a fork has left taken', (context) => {
      expect(printed(context, ['main-busy-loader'], environment(context))).toBe('done\n');
    });

    test("serves a weak sdallocx after a dlopen, and not with the plugin's own", (context) => {
      const command = ['main-weak-free', native('lib-private-sdallocx.so')];
      expect(printed(context, command, environment(context))).toBe('done\n');
    });

    if (allocator.pagePerBlock) return;

    test("runs PHP, whose extensions are loaded with RTLD_DEEPBIND, and PHP's FFI", (context) => {
      needModules(context, 'php', 'FFI', 'SimpleXML', 'iconv');
      const command = ['php', '-d', 'ffi.enable=1', fixture('extensions.php')];
      expect(printed(context, command, environment(context))).toBe('200000 3000 300000\n');
    });

    if (base || allocator.mode) return;

    test('follows jemalloc where that comes first', (context) => {
      needPeers(context);
      const LD_PRELOAD = `${allocatorPath('jemalloc')}:${allocatorPath(allocator.name)}`;
      expect(printed(context, ['main-whole-family', 'pvalloc'], { LD_PRELOAD })).toBe('kept\n');
    });

    test('runs the fork handler of a library that has an allocator linked into it', (context) => {
      const LD_PRELOAD = `${allocatorPath(allocator.name)}:${native('lib-bundling.so')}`;
      expect(printed(context, ['main-daemon'], { LD_PRELOAD })).toBe('prepared\nclosed\n');
    });

    test('follows Valgrind', (context) => {
      needTool(context, 'valgrind');
      const command = ['valgrind', '-q', '--error-exitcode=9', native('main-whole-family')];
      expect(printed(context, command, environment(context))).toBe('kept\n');
    });

    test('lets Valgrind pair each new with its delete', (context) => {
      needTool(context, 'valgrind');
      const command = ['valgrind', '-q', '--error-exitcode=9', native('main-common-forms')];
      expect(printed(context, command, environment(context))).toBe('done\n');
    });
  },
);

test("a user's library with no unwind tables serves a plugin", (context) => {
  const LD_PRELOAD = native('lib-no-unwinding.so');
  expect(printed(context, ['main-deep-host'], { LD_PRELOAD })).toContain('works: yes\nshares free: yes\n');
});

describe.for(['brug', 'brug-auto', 'customnew'])('%s', (name) => {
  test.for([
    ['jemalloc', 'sdallocx', 'rallocx', 'sallocx'],
    ['mimalloc', 'mi_free_size', 'mi_realloc', 'mi_usable_size'],
    ['tcmalloc', 'tc_free_sized', 'tc_realloc', 'tc_malloc_size'],
  ])("lets %s's own functions take any block", ([base, ...functions], context) => {
    needPeers(context);
    const env = { ...allocatorEnvironment(name, { base }), CUSTOMNEW_MALLOC: 'on' };
    expect(printed(context, ['main-base-functions', ...functions], env)).toBe('done\n');
  });
});

test.for([
  ['brug', 'BRUG_STATS'],
  ['customnew', 'CUSTOMNEW_STATS'],
])("%s with its statistics on does not hold a daemon's pipe open", ([name, variable], context) => {
  expect(printed(context, ['main-daemon'], { ...allocatorEnvironment(name), [variable]: '1' })).toBe(
    'closed\n',
  );
});

test.for([
  'recorder',
  'recorder jemalloc',
  'recorder customnew brug jemalloc',
  'brug lea',
  'lea brug',
  'brug recorder customnew',
])('the stack "%s" forks safely', (names, context) => {
  needNativeTests(context);
  needPeers(context);
  const paths = names
    .split(' ')
    .map((name) =>
      name === 'recorder' ? join(allocatorPath('brug'), '../librecorder.so') : allocatorPath(name),
    );
  const env = { LD_PRELOAD: paths.join(':'), HEAPSMITH_TRACE_FILE: join(scratch(), 'trace') };
  const { stdout } = succeed([native('preloaded'), '--test-case=fork does not deadlock*'], { env });
  expect(stdout).toMatch(/test cases: +4 \| +4 passed/);
});
