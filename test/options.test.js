import { expect, test } from 'vitest';
import { isVariant } from '../lib/measure/entrants.js';
import { anyNumber, checkOptions, flag, wholeBetween } from '../lib/options.js';

const shape = { runs: wholeBetween(1, 100), quick: flag, budget: anyNumber };

test.for([
  [{}],
  [{ runs: undefined }],
  [{ runs: 100, quick: false, budget: Infinity }],
  [Object.create({ inherited: 1 })],
])('%o passes', ([options]) => expect(() => checkOptions(options, shape)).not.toThrow());

test.for([
  [null, 'options: expected an object, received null'],
  [{ quik: true }, 'option: expected one of runs, quick, budget, received "quik"'],
  [{ quick: { a: 1 } }, 'quick: expected the type boolean, received { a: 1 }'],
  ...[0, 101, 1.5, Number.NaN].map((runs) => [
    { runs },
    `runs: expected a whole number from 1 to 100, received ${runs}`,
  ]),
])('%o is refused, with what was expected', ([options, message]) => {
  expect(() => checkOptions(options, shape)).toThrow(message);
});

test("a variant's variables may be in any object, and must be text", () => {
  const all = [process.env, { A: '1' }, { A: 1 }, null, undefined];
  expect(all.map((variables) => isVariant({ name: 'mine', variables }))).toEqual([
    true,
    true,
    false,
    false,
    false,
  ]);
});
