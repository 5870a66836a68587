import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { diff, profile } from '../../lib/index.js';
import { heapsmith, scratch } from '../support/helpers.js';
import { traceOf, useScenes } from '../support/traces.js';
import { frameName, storedProfile, writtenTrace } from './written-trace.js';

const { program } = useScenes();

/** Frame 1 allocates for each of the others. */
const through = (sizes) =>
  writtenTrace(({ malloc }) => sizes.map((size, index) => malloc(size, [1, 2 + index, 9999])));
const wrappers = [frameName(1)];

test('named wrappers do to a stored profile what they do to its trace', async () => {
  const traces = [through([100, 500]), through([700, 300])];
  const stored = await Promise.all(traces.map((trace) => storedProfile(trace)));
  const { sites, stacks } = await diff(...traces, { wrappers });
  expect(sites).toMatchObject([
    { function: frameName(2), change: 600 },
    { function: frameName(3), change: -200 },
  ]);
  const byName = (list) => list.toSorted((a, b) => `${a.functions}`.localeCompare(`${b.functions}`));
  for (const files of [stored, [stored[0], traces[1]], [traces[0], stored[1]]]) {
    const result = await diff(...files, { wrappers });
    expect([result.sites, byName(result.stacks), result.warnings]).toEqual([sites, byName(stacks), []]);
  }
});

test('a wrapper goes by its bare name, and one that only one side was given holds for both', async () => {
  const trace = await traceOf([program, 'wrappers']);
  const [plain, wrapped] = [await storedProfile(trace), await storedProfile(trace, { wrappers: ['grab'] })];
  expect(await diff(plain, wrapped)).toMatchObject({ sites: [], warnings: [] });
  const { stdout } = heapsmith(['diff', through([1]), plain, '--wrappers', 'grab', '--csv', '-']);
  expect([/^grasping/m.test(stdout), /^grab/m.test(stdout)]).toEqual([true, false]);
});

test('callers that a stored profile has summed are still counted, with a warning', async () => {
  const stored = await storedProfile(through(Array.from({ length: 1500 }, (_, index) => 1 + index)));
  const { sites, total, warnings } = await diff(through([0]), stored, { wrappers });
  expect(sites.reduce((sum, { change }) => sum + change, 0)).toBe(total.leakedBytes.change);
  expect(warnings).toEqual([expect.stringContaining('only the chief callers')]);
});

test('a stored profile takes the suppressions that it was made with, and no others', async () => {
  const [trace, known] = [await traceOf([program, 'wrappers']), join(scratch(), 'known')];
  writeFileSync(known, 'leak:careless\nleak:unmatched');
  const [options, plain] = [{ suppressions: [known] }, await storedProfile(trace)];
  const stored = await storedProfile(trace, options);
  expect(await diff(stored, trace, options)).toMatchObject({ sites: [], warnings: [] });
  expect((await diff(stored, trace)).warnings).toEqual([expect.stringContaining('leak:careless suppressed')]);
  await expect(diff(plain, trace, options)).rejects.toThrow('made without leak:careless');
});

test('an option that can change nothing says so', async () => {
  const trace = through([1]);
  const stored = await storedProfile(trace);
  const warned = (text) => ({ warnings: [expect.stringContaining(text)] });
  expect(await diff(stored, trace, { symbols: [scratch()] })).toMatchObject(
    warned('--symbols does not apply'),
  );
  await expect(diff(stored, stored, { symbols: [join(scratch(), 'none')] })).rejects.toThrow('that exists');
  expect(await diff(stored, trace, { wrappers: ['mistyped'] })).toMatchObject(
    warned('mistyped changes nothing'),
  );
  expect(await profile(trace, { wrappers: ['mistyped'] })).toMatchObject(warned('mistyped changes nothing'));
  expect(await profile(trace, { weight: 'leaked' })).toMatchObject(warned('without --collapsed'));
});
