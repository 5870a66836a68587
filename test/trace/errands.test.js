// The parts of core by which the recorder and the heaps keep out of their program's way.

import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { allocatorPath } from '../../lib/allocators/environment.js';
import { run, scratch, succeed } from '../support/helpers.js';
import { source } from '../support/traces.js';
import { recorder, useProgram } from './programs.js';

const badStderr = useProgram('bad-stderr.c');
const headers = fileURLToPath(new URL('../../native/include', import.meta.url));

test.for(['-fasynchronous-unwind-tables', '-fno-asynchronous-unwind-tables'])(
  'errands nest on one stack of their own, with signals held, in a build with %s',
  (tables) => {
    const program = join(scratch(), 'program');
    const flags = ['-std=c++20', '-O2', '-fno-exceptions', tables, `-I${headers}`];
    succeed(['c++', ...flags, source('errands.cpp'), '-o', program]);
    expect(succeed([program]).stdout).toBe('other same held free\n');
  },
);

test.for([
  ['anvil', allocatorPath('anvil'), 'ANVIL_BACKGROUND'],
  ['the recorder', recorder, 'HEAPSMITH_TRACE_STACKS'],
])('a warning of %s raises no signal', ([, library, variable]) => {
  const command = ['env', `LD_PRELOAD=${library}`, `${variable}=wrong`, 'true'];
  expect(succeed(command).stderr).toContain(variable);
  for (const kind of ['pipe', 'limit'])
    expect(run([badStderr, kind, ...command], { cwd: scratch() })).toMatchObject({ status: 0, signal: null });
});
