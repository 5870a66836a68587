// The preload cases on each other system.

import { describe, test } from 'vitest';
import { findAllocator } from '../../lib/allocators/locate.js';
import { casesOf, expectCasePasses } from '../support/cases.js';
import { named, oldGlibcs, systems } from '../support/systems.js';

const FOR_ALL = [
  'every library',
  'fork handlers',
  'signal handlers',
  'in place of glibc',
  'ended threads',
  'mapped blocks',
];
const FOR_ANVIL = [
  ...FOR_ALL,
  ...[
    'second frees',
    'bad frees',
    'bad deletes',
    'large second frees',
    'composed',
    'locked memory',
    'ageing',
  ],
  ...['retention of small objects', 'retention of large blocks', 'anvil', 'anvil in either mode'],
];

/** What a system, or our stand-in for it, cannot show. */
const UNFIT = [
  // With no word of threads, the test's own library locks its mutex; and an older libc holds a lock of its own.
  { on: () => true, cases: /signal handler inside fork/ },
  // glibc 2.17's own heap takes its locks with one thread too, so it hangs there.
  { on: ({ oldKernel, overLibc }) => oldKernel && overLibc, cases: /signal handler/ },
  // They call what the old kernel lacks. A real one splits a huge page unasked.
  {
    on: ({ oldKernel }) => oldKernel,
    cases: /huge pages off for|room for its own records|freed while locked|pin their huge/,
  },
  // musl does not tell whether it has any blocks, so it gets such a pointer.
  { on: ({ musl }) => musl, cases: /pointer that is in no heap|first call that reaches glibc/ },
  // Under musl this case crashes now and then, with no library preloaded too.
  { on: ({ musl }) => musl, cases: /inside popen/ },
  // qemu has no seccomp, and no limits of its own for the program.
  {
    on: ({ emulated }) => emulated,
    cases:
      /system calls fail|mremap always fails|huge pages off for|ulimit -v|max_map_count|freed while locked|mlockall/,
  },
  // Its own memory would count: it has huge pages, and keeps some for each thread and mapping.
  {
    on: ({ emulated }) => emulated,
    cases:
      /no huge pages|RSS stays flat|threads have ended|many grown blocks|large shrink|faults each page once/,
  },
  { on: ({ pageSize }) => pageSize > 4096, cases: /growth across 2 GiB/ },
];

function runCases(system, suites, variables, overLibc = false) {
  const fits = (name) => !UNFIT.some(({ on, cases }) => on({ ...system, overLibc }) && cases.test(name));
  test.for(
    suites
      .flatMap(casesOf)
      .filter(fits)
      .map((name) => [name]),
  )('%s', ([name], context) =>
    expectCasePasses(context, name, system.command(context, ['preloaded'], variables)),
  );
}

describe.for(named(systems))('anvil on %s', ([, system]) => {
  runCases(system, FOR_ANVIL, { LD_PRELOAD: system.library() });
  describe('with ANVIL_CHECK=1', () =>
    runCases(system, ['anvil checking'], { LD_PRELOAD: system.library(), ANVIL_CHECK: '1' }));
});

describe.for(named(oldGlibcs))('on %s', ([, system]) => {
  describe.for(['brug', 'customnew', 'lea', 'kingsley', 'kingsley-coalescing', 'mremap'])('%s', (name) =>
    runCases(system, FOR_ALL, { LD_PRELOAD: system.library(name) }, findAllocator(name).takesBase),
  );
});
