import { expect, test } from 'vitest';
import { allocatorEnvironment, allocatorPath } from '../../../lib/allocators/environment.js';
import { native, needNativeTests, succeed } from '../../support/helpers.js';

test.for(['brug', 'anvil'])('under %s no thread waits while another gives memory back', (name, context) => {
  needNativeTests(context);
  const { stdout } = succeed([native('main-slow-release')], { env: allocatorEnvironment(name) });
  const [calls, unmappedPages] = stdout.split(' ').map(Number);
  expect(calls).toBeGreaterThan(0);
  expect(unmappedPages).toBe(0);
});

/** Threads and MiB, just after the burst and once the helpers have gone. */
function goIdle(context, names, shapes, settings) {
  needNativeTests(context);
  const env = {
    LD_PRELOAD: names.map((name) => allocatorPath(name)).join(':'),
    BRUG_CACHE_AGE_MS: '1000',
    ...settings,
  };
  const [busyThreads, , , restingMiB] = succeed([native('main-goes-idle'), shapes], { env })
    .stdout.split(/\s/)
    .map(Number);
  return { helpers: busyThreads - 1, restingMiB };
}

test.for([
  ['brug', 'bodies', 'BRUG_BACKGROUND'],
  ['customnew', 'objects', 'CUSTOMNEW_BACKGROUND'],
])('%s gives back idle %s with %s, and has no thread without it', ([name, shape, variable], context) => {
  const off = goIdle(context, [name], shape, {});
  const on = goIdle(context, [name], shape, { [variable]: 'on' });
  expect([off.helpers, on.helpers]).toEqual([0, 1]);
  expect(off.restingMiB).toBeGreaterThan(20);
  // Each surviving object keeps 4 KiB.
  expect(on.restingMiB).toBeLessThan(shape === 'objects' ? 18 : 4);
});

test('threads that take turns under brug share one scratch buffer, and need no helper', (context) => {
  const { helpers, restingMiB } = goIdle(context, ['brug'], 'scratch', {});
  expect(helpers).toBe(0);
  expect(restingMiB).toBeLessThan(4);
});

test.for([[['customnew', 'brug', 'anvil']], [['brug', 'customnew']]])(
  'in the stack %j each library has a helper, and all step aside',
  ([names], context) => {
    const settings = { BRUG_BACKGROUND: 'on', CUSTOMNEW_BACKGROUND: 'on' };
    const { helpers, restingMiB } = goIdle(context, names, 'objects,bodies,unshare', settings);
    expect(helpers).toBeGreaterThanOrEqual(2);
    expect(restingMiB).toBeLessThan(22);
  },
);
