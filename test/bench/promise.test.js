// Anvil's promise, by what can be counted: resident pages, page faults and system calls.

import { describe, expect, test } from 'vitest';
import { limitsOf } from '../../bench/suites/cliffs.js';
import { programFrom } from '../../bench/suites/cliffs-generator.js';
import { argumentsOf, textOf } from '../../bench/suites/cliffs-program.js';
import { launch } from '../../lib/measure/launch.js';
import { builtFile } from '../../lib/paths.js';
import { KiB, MiB } from '../../lib/units.js';

/** About what fits in the promise's 20 ms. */
const [SPARE_FAULTS, SPARE_CALLS] = [10_000, 4000];

const part = (size, count, fields) => ({
  make: 'malloc',
  least: size,
  most: size,
  sizes: 'mixed',
  touch: 'whole',
  read: 'along',
  life: 'kept',
  owner: 'one',
  count,
  steps: count,
  ...fields,
});
const program = (parts, fields) => ({
  rounds: 2,
  pause: 0,
  threads: 1,
  workers: 0,
  mixing: 'together',
  parts,
  ...fields,
});

function runUnder(library, made, hugePages) {
  const variables = library ? { LD_PRELOAD: library } : {};
  const command = [builtFile('workload-cliffs'), '', '0', ...argumentsOf(made)];
  return launch(command, { variables, library }, { harness: true, hugePages });
}

async function expectPromiseKept(made, hugePages) {
  const glibc = await runUnder(undefined, made, hugePages);
  const anvil = await runUnder(builtFile('libanvil-counting.so'), made, hugePages);
  expect(anvil.output).toBe(glibc.output);
  expect(anvil.peakRssBytes, textOf(made)).toBeLessThan(1.25 * glibc.peakRssBytes + 8 * MiB);
  expect(anvil.pageFaults, textOf(made)).toBeLessThan(1.25 * glibc.pageFaults + SPARE_FAULTS);
  expect(anvil.figures.memoryCalls, textOf(made)).toBeLessThan(glibc.pageFaults / 4 + SPARE_CALLS);
}

describe.for([true, false])('with huge pages %s', (hugePages) => {
  test.for([
    ['barely used buffers beside filled ones', [part(16 * KiB, 1500), part(MiB, 1500, { touch: 'head' })]],
    ['barely used zeroed tables', [part(128 * KiB, 4000, { make: 'calloc', touch: 'head' })]],
    ['barely used buffers that double', [part(256 * KiB, 2000, { make: 'doubling', touch: 'head' })]],
    [
      'stacks after filled buffers',
      [part(MiB, 40), part(64 * KiB, 4000, { touch: 'tail' })],
      { mixing: 'phases' },
    ],
    ['buffers that stop just past a huge page', [part(2_200_000, 60, { make: 'creeping' })]],
    ['a vast table that is touched here and there', [part(1024 * MiB, 1, { touch: 'scattered' })]],
    ['large temporaries', [part(100 * MiB, 3, { life: 'batch' })], { rounds: 4 }],
    ['a vast scratch buffer', [part(512 * MiB, 1, { touch: 'head', life: 'queue', steps: 10_000 })]],
    [
      'reads that get less than they ask for',
      [part(200_000, 1, { make: 'shrinking', life: 'queue', steps: 2000 })],
    ],
  ])('the promise holds for %s', ([, parts, fields]) => expectPromiseKept(program(parts, fields), hugePages));

  test('the promise holds for the programs of 40 seeds, each on one thread', async () => {
    for (let seed = 0; seed < 40; seed++) {
      const made = programFrom(seed, limitsOf('quick'));
      await expectPromiseKept({ ...made, pause: 0, threads: 1, workers: 0 }, hugePages);
    }
  });
});
