import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { convert, diff, HeapsmithError, profile, readReport, renderReport } from '../../lib/index.js';
import { fixture, scratch } from '../support/helpers.js';
import { traceOf, useScenes } from '../support/traces.js';

const { program } = useScenes();

function fileOf(bytes) {
  const file = join(scratch(), 'trace');
  writeFileSync(file, bytes);
  return file;
}

test('a packed trace that is cut or damaged gives what comes before', async () => {
  const trace = await traceOf([program, 'mix']);
  const [bytes, { totals }] = [readFileSync(trace), await profile(trace)];
  const cut = await profile(fileOf(bytes.subarray(0, bytes.length * 0.7)));
  const damaged = await profile(fileOf(bytes.with(-20, bytes.at(-20) ^ 1)));
  expect([cut.warnings, damaged.warnings]).toEqual([
    [expect.stringContaining('incomplete')],
    [expect.stringContaining('damaged at byte')],
  ]);
  await expect(diff(trace, fileOf(bytes.subarray(0, bytes.length / 2)), { failAbove: 0 })).rejects.toThrow(
    'has lost events',
  );
  for (const { totals: part, sites } of [cut, damaged]) {
    expect([part.events > 1000, part.events < totals.events]).toEqual([true, true]);
    expect(sites[0].function).toBe('lost_blocks()');
  }
});

test('changed bytes give a profile or a clear error, and never a crash', async () => {
  const plain = join(scratch(), 'plain');
  await convert(fixture('trace-v2.trace'), plain, { to: 'trace' });
  let seed = 1;
  const random = (below) => {
    seed = (seed * 48271) % 2147483647;
    return seed % below;
  };
  let read = 0;
  for (let round = 0; round < 40; round++) {
    const bytes = readFileSync(round % 4 === 0 ? fixture('trace-v2.trace') : plain);
    for (let changes = 1 + random(4); changes > 0; changes--) bytes[random(bytes.length)] = random(256);
    try {
      const result = await profile(fileOf(bytes), { pprof: join(scratch(), 'pprof') });
      for (const format of ['terminal', 'html']) await renderReport(result, format);
      expect(readReport(fileOf(await renderReport(result, 'json'))).totals).toEqual(result.totals);
      read++;
    } catch (error) {
      if (!(error instanceof HeapsmithError)) throw error;
      expect(error.message).toMatch(/not a (Heapsmith )?trace|version|no stacks/);
    }
  }
  expect(read).toBeGreaterThan(20);
});
