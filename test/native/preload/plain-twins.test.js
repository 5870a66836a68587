// Anvil as another processor would get it: with the plain twin of each piece of assembly.

import { expect, test } from 'vitest';
import { native, needNativeTests, succeed } from '../../support/helpers.js';
import { scenarios } from '../../support/scenarios.js';

const command = scenarios({ idle: 'helper-idle.c' });

function run(context, program, settings) {
  needNativeTests(context);
  const env = { LD_PRELOAD: native('lib-plain-anvil.so'), ...settings };
  const { stdout, stderr } = succeed(program, { env });
  expect(stderr).toBe('');
  return stdout;
}

test.for([
  ['gives memory back while the program is idle', ['idle', 'other'], '20'],
  ['comes again for the next burst', ['twice'], '20'],
  ['blocks every signal', ['signals'], '3600000'],
  ['spoils no block among threads that allocate, trim and fork', ['busy'], '5'],
])('the helper thread %s', ([, scenario, ANVIL_WARM_MS], context) => {
  run(context, command(['idle', ...scenario]), { ANVIL_WARM_MS });
});

test.for([
  ['main-common-forms', 'done\n'],
  ['main-owns-malloc', 'done\n'],
  ['main-replaces-new', '4 4\n'],
  ['main-deep-host', 'works: yes\nshares free: yes\n'],
])('%s runs as it does with assembly', ([program, printed], context) => {
  expect(run(context, [native(program)])).toContain(printed);
});
