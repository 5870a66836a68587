import { describe, test } from 'vitest';
import { allocatorEnvironment } from '../../../lib/allocators/environment.js';
import { hugePageMode } from '../../../lib/measure/machine.js';
import { casesOf, expectCasePasses } from '../../support/cases.js';
import { native, needNativeTests, ourLibraries } from '../../support/helpers.js';

function runCases(suite, environment) {
  test.for(casesOf(suite).map((name) => [name]))('%s', ([name], context) => {
    needNativeTests(context);
    const env = {
      ...environment(context),
      ...(hugePageMode() === 'always' && { TEST_HUGE_PAGES_ALWAYS: '1' }),
    };
    expectCasePasses(context, name, [native('preloaded')], env);
  });
}

describe('glibc, the reference', () => {
  for (const suite of [
    'every library',
    'fork handlers',
    'signal handlers',
    'ended threads',
    'in place of glibc',
    'second frees',
    'bad frees',
    'bad deletes',
    'locked memory',
    'ageing',
    'guard pages',
  ])
    runCases(suite, () => ({}));
});

describe('brug with its monitor on', () => {
  const environment = () => ({ ...allocatorEnvironment('brug'), BRUG_MONITOR: '1' });
  for (const suite of ['fork handlers', 'signal handlers']) runCases(suite, environment);
});

describe("a user's heap with no abilities", () =>
  runCases('every library', () => ({ LD_PRELOAD: native('lib-bare-heap.so') })));

describe.for(ourLibraries.map((library) => [library.label, library]))(
  '%s',
  ([, { allocator, base, environment }]) => {
    runCases('every library', environment);
    runCases('fork handlers', environment);
    // The other allocators wait for their own locks there.
    if (allocator.name === 'brug' || (!base && !allocator.mode)) runCases('signal handlers', environment);
    if (!base) runCases('in place of glibc', environment);
    if (!base && !allocator.pagePerBlock) runCases('second frees', environment);
    if (['composed', 'general'].includes(allocator.kind)) runCases('bad frees', environment);
    if (!base && ['customnew', 'anvil'].includes(allocator.name))
      for (const suite of ['bad deletes', 'retention of small objects']) runCases(suite, environment);
    if (!base && ['brug', 'customnew', 'anvil'].includes(allocator.name))
      runCases('locked memory', environment);
    if (!base && ['brug', 'anvil'].includes(allocator.name))
      for (const suite of ['large second frees', 'ageing', 'retention of large blocks'])
        runCases(suite, environment);
    // mimalloc 3.0 fails this by itself.
    if (base !== 'mimalloc' && allocator.mode !== 'auto') runCases('ended threads', environment);
    runCases('mapped blocks', environment);
    if (['composed', 'general'].includes(allocator.kind)) runCases('composed', environment);
    // The other bases hold memory of their own, which would blur what these cases measure.
    if (allocator.name === 'brug' && !base)
      for (const suite of ['brug', 'guard pages']) runCases(suite, environment);
  },
);
