import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { allocatorPath, diff, profile, renderReport, replay } from '../../lib/index.js';
import { heapsmith, scratch, succeed } from '../support/helpers.js';
import { buildVersion } from '../support/traces.js';
import { storedProfile, writtenTrace } from './written-trace.js';

const leaking = (options) => writtenTrace(({ malloc }) => malloc(1000), options);
const VIEWS = ['terminal', 'markdown', 'html'];

test('behind another allocator the recorder sees nothing, and every command says so', () => {
  const cwd = scratch();
  const LD_PRELOAD = `${allocatorPath('anvil')}:${heapsmith(['path', 'recorder']).stdout.trim()}`;
  succeed([buildVersion(cwd)], { env: { LD_PRELOAD, HEAPSMITH_TRACE_FILE: join(cwd, 'trace') } });
  const said = expect.stringMatching(/nothing was recorded in trace.*put the recorder first/);
  expect(heapsmith(['profile', 'trace', '--csv', '-'], { cwd })).toMatchObject({ status: 0, stderr: said });
  expect(heapsmith(['replay', 'trace'], { cwd })).toMatchObject({ status: 1, stderr: said });
  expect(heapsmith(['diff', leaking(), 'trace', '--fail-above', '10%'], { cwd })).toMatchObject({
    status: 1,
    stdout: '',
    stderr: said,
  });
});

test.for([
  ['no call', {}, 'linked statically', () => {}],
  ['frees alone', {}, 'linked statically', ({ free }) => free(16)],
  ['too coarse a sample', { sample: 2 ** 30 }, '--sample', ({ malloc }) => malloc(10)],
])('a trace of %s is no proof, in any view or at any gate', async ([, options, remedy, play]) => {
  const trace = writtenTrace(play, options);
  const [result, changes] = [await profile(trace), await diff(leaking(), trace)];
  for (const report of [result, changes]) {
    expect(report.warnings).toEqual([expect.stringContaining(remedy)]);
    for (const view of VIEWS) {
      const text = await renderReport(report, view);
      expect(text).toMatch(new RegExp(`Nothing was recorded.*${remedy}`, 's'));
      expect(text).not.toMatch(/Leaked|never freed|Shrank/);
    }
  }
  for (const empty of [trace, await storedProfile(trace)])
    for (const files of [
      [empty, leaking()],
      [leaking(), empty],
      [empty, empty],
    ])
      await expect(diff(...files, { failAbove: '1G' })).rejects.toThrow(`nothing was recorded in ${empty}`);
  await expect(replay(trace)).rejects.toThrow(/nothing was recorded|is sampled/);
});

test.for([
  [{ fate: 'outOfRoom' }, 'has lost events'],
  [{ fate: 'replaced' }, 'went on to run another program'],
  [{ fate: 'unrecorded' }, 'a program that was not recorded'],
  [{ ends: false }, "stops before its program's end"],
])('a recording that stopped early, with %o, passes no gate', async ([options, reason]) => {
  const trace = leaking(options);
  for (const file of [trace, await storedProfile(trace)])
    await expect(diff(leaking(), file, { failAbove: 0 })).rejects.toThrow(reason);
});

test('two runs that were both killed can pass, and one that was killed can still fail', async () => {
  const killed = leaking({ ends: false });
  expect((await diff(killed, killed, { failAbove: 0 })).check.passed).toBe(true);
  const small = writtenTrace(({ malloc }) => malloc(1));
  expect((await diff(small, killed, { failAbove: 0 })).check.passed).toBe(false);
});

test.for(['outOfRoom', 'replaced', 'unrecorded'])(
  'with no leak before a trace stops as %s, the leaks are not known',
  async (fate) => {
    const result = await profile(writtenTrace(({ malloc, free }) => free(malloc(10)), { fate }));
    expect(await renderReport(result, 'terminal')).toContain('Leaked: not known');
  },
);

test('a trace that was cut to nothing is said to be empty', async () => {
  const trace = join(scratch(), 'trace');
  writeFileSync(trace, '');
  await expect(profile(trace)).rejects.toThrow(/is empty.*log rotation(?!.*--from)/);
});

test('the page of a diff leads with the outcome, which it gives once', async () => {
  const small = writtenTrace(({ malloc }) => malloc(1));
  const html = await renderReport(await diff(small, leaking(), { failAbove: 0 }), 'html');
  expect(html.match(/>(Failed|Totals)\b/g)).toEqual(['>Failed', '>Totals']);
});

test('too thin a sample shows the interval of the gate, which holds the limit', async () => {
  const sampled = (blocks, seed) =>
    writtenTrace(
      ({ malloc }) => {
        for (let block = 0; block < blocks; block++) malloc(4096);
      },
      { sample: 2 ** 19, seed },
    );
  const result = await diff(sampled(2000, 1), sampled(3500, 2), { failAbove: '10%', weight: 'leaked' });
  const text = (await renderReport(result, 'terminal')).replace(/\s+/g, ' ');
  const amount = '([+−])([\\d.]+) ([KM])iB';
  const said = new RegExp(
    `Too thin.*The gate's interval, leaked: ${amount} to ${amount}, where the limit allows ${amount}`,
  );
  const [, ...parts] = said.exec(text);
  const [low, high, allowed] = [0, 3, 6].map(
    (at) => (parts[at] === '+' ? 1 : -1) * parts[at + 1] * (parts[at + 2] === 'M' ? 1024 : 1),
  );
  expect([low < allowed, allowed < high]).toEqual([true, true]);
});

test('with no stacks, a diff does not say that nothing grew', async () => {
  const bare = (size) => writtenTrace(({ malloc }) => malloc(size, []));
  const text = await renderReport(await diff(bare(100), bare(900)), 'terminal');
  expect([text.includes('+800 B'), text.includes('Grew')]).toEqual([true, false]);
});
