import { expect, test } from 'vitest';
import { native, needNative, run, succeed } from '../support/helpers.js';

// Older sanitizer runtimes cannot cope with the address randomisation of newer kernels.
const steady = run(['setarch', '-R', 'true']).status === 0 ? ['setarch', '-R'] : [];

/** Only there to end a hang: under TSan, a slow machine needs minutes. */
const timeout = 900_000;

test.for(['unit-fast', 'unit-plain', 'unit-asan-ubsan', 'unit-tsan'])(
  'the C++ library passes %s',
  { timeout },
  (program, context) => {
    needNative(context, program);
    const { stdout, stderr } = succeed([...steady, native(program)], { timeout });
    expect(stdout).toMatch(/test cases: +[1-9]\d* \| +\d+ passed \| 0 failed \| 0 skipped/);
    expect(stderr).toBe('');
  },
);
