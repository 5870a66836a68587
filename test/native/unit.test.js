import { expect, test } from 'vitest';
import { native, needNative, run, succeed } from '../support/helpers.js';

// Older sanitizer runtimes cannot cope with the address randomisation of newer kernels.
const steady = run(['setarch', '-R', 'true']).status === 0 ? ['setarch', '-R'] : [];

test.for(['unit-fast', 'unit-asan-ubsan', 'unit-tsan'])('the C++ library passes %s', (program, context) => {
  needNative(context, program);
  const { stdout, stderr } = succeed([...steady, native(program)]);
  expect(stdout).toMatch(/test cases: +[1-9]\d* \| +\d+ passed \| 0 failed \| 0 skipped/);
  expect(stderr).toBe('');
});
