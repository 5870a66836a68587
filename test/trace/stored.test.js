// Files as earlier runs left them. Their programs are gone, so only generated code has names.

import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { profile, readReport } from '../../lib/index.js';
import { MiB } from '../../lib/units.js';
import { fixture, heapsmith } from '../support/helpers.js';

function storedProfile(name) {
  const stored = readReport(fixture(name));
  expect(stored).toEqual(JSON.parse(readFileSync(fixture(name), 'utf8')));
  return stored;
}

test.for([
  ['trace-v2.trace', '2e2faf320a61f1c7'],
  ['traces-v3/packed', '9814a34b01b64210'],
  ['traces-v3/bounded', '383e34d14cba8172'],
])('%s has every address and size that it had', ([name, hash]) => {
  const text = heapsmith(['convert', fixture(name)]).stdout;
  expect(createHash('sha256').update(text).digest('hex').slice(0, hash.length)).toBe(hash);
});

test('version 2 of a trace, and a profile with sites, still open', async () => {
  const stored = storedProfile('profile-sites.json');
  const { totals, memory, complete } = await profile(fixture('trace-v2.trace'));
  expect([totals, memory.points.slice(0, 3), complete]).toEqual([stored.totals, stored.memory.points, true]);
});

test('version 3 keeps what a bounded trace carried over, and the names of generated code', async () => {
  expect(await profile(fixture('traces-v3/bounded'))).toMatchObject({
    totals: { leakedBytes: 420_000, unknownFrees: 0 },
    droppedSeconds: 0.007582,
    memory: { mappings: [{ lastBytes: MiB }] },
  });
  expect((await profile(fixture('traces-v3/script'))).sites.slice(0, 2)).toMatchObject([
    { function: 'second', leakedBytes: 8 * MiB },
    { function: 'first', leakedBytes: 4 * MiB },
  ]);
});

test('version 3 keeps the descent of processes, and a profile of them still opens', async () => {
  const stored = storedProfile('profile-service.json');
  const { totals, processes } = await profile(fixture('traces-v3/family'), { tree: true });
  expect([totals, processes]).toMatchObject([
    stored.totals,
    stored.processes.map(({ trace, ...rest }) => rest),
  ]);
  expect(heapsmith(['report', fixture('profile-service.json')]).stdout).toMatch(/Processes:.*5836/s);
});
