import { join } from 'node:path';
import { expect, test } from 'vitest';
import { allocatorPath, diff, profile, record, renderReport } from '../../lib/index.js';
import { scratch } from '../support/helpers.js';
import { useProgram } from './programs.js';
import { storedProfile } from './written-trace.js';

const leak = useProgram('leak-then-run.c');
const gate = (old, fresh) => diff(old, fresh, { failAbove: '10%' });

async function recorded(command, options = { stacks: true }, output = join(scratch(), 'trace')) {
  await record(command, { output, stdio: 'ignore', keepSymbols: false, ...options });
  return output;
}

test.for([
  ['timeout', () => ['timeout', '60', leak, '10000']],
  ['a shell', () => ['sh', '-c', `${leak} 10000; true`]],
])('the trace of %s names that of its program, and passes no gate', async ([, command]) => {
  const trace = await recorded(command());
  const result = await profile(trace);
  const { largest } = result.otherTraces;
  expect(largest).toMatchObject({ command: `${leak} 10000`, bytesAllocated: 10000 * 4096 });
  for (const { warnings } of [result, await diff(trace, trace)])
    expect(warnings[0]).toMatch(new RegExp(`${largest.trace} .*allocated 39.1 MiB`));
  expect(await renderReport(result, 'terminal')).toContain('Leaked: not known');
  for (const file of [trace, await storedProfile(trace)])
    for (const files of [
      [file, largest.trace],
      [largest.trace, file],
    ])
      await expect(gate(...files)).rejects.toThrow(/only a launcher's.*Record the program directly/);
  expect(await gate(largest.trace, largest.trace)).toMatchObject({ check: { passed: true }, warnings: [] });
});

test("a sampled launcher's trace names that of its program too", async () => {
  const trace = await recorded(['timeout', '60', leak, '10000'], { sample: '64K' });
  await expect(gate(trace, trace)).rejects.toThrow("only a launcher's");
});

test('a program that does its own work and starts a small child is gated, and so is that child', async () => {
  const [old, fresh] = [
    await recorded([leak, '100', `${leak} 5`]),
    await recorded([leak, '900', `${leak} 5`]),
  ];
  expect([(await gate(old, old)).check.passed, (await gate(old, fresh)).check.passed]).toEqual([true, false]);
  const child = (await profile(fresh)).otherTraces.largest.trace;
  expect((await gate(child, child)).check.passed).toBe(true);
});

test('what an earlier recording left under the same name does not count', async () => {
  const trace = await recorded(['timeout', '60', leak, '10000']);
  await recorded([leak, '1'], {}, trace);
  expect(await gate(trace, trace)).toMatchObject({ check: { passed: true } });
});

test.for([
  ['another LD_PRELOAD', () => `LD_PRELOAD=${allocatorPath('anvil')}`],
  ['no environment', () => '-i'],
])('a trace that goes on to a program with %s holds the cause', async ([, word]) => {
  const trace = await recorded(['env', word(), leak, '100']);
  const [result, cause] = [await profile(trace), /a program that was not recorded.*recorder first/];
  expect(result).toMatchObject({ unrecorded: true, warnings: [expect.stringMatching(cause)] });
  expect(await renderReport(result, 'terminal')).toMatch(/Leaked: not known|Nothing was recorded/);
  for (const file of [trace, await storedProfile(trace)])
    await expect(gate(file, file)).rejects.toThrow(cause);
});
