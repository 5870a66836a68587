// A command whose output depends on its allocator.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { compare, readMeasurement, renderReport, tune } from '../../lib/index.js';
import { differingLines } from '../../lib/measure/differences.js';
import { openPage } from '../support/browser.js';
import { shell, statuses } from '../support/comparisons.js';
import { heapsmith, scratch } from '../support/helpers.js';

const telling = shell('echo start; echo "under $(basename "x$LD_PRELOAD")"; echo end');

test('what is said of the rest reads as one sentence', async () => {
  const script = 'case $LD_PRELOAD in *liblea*) echo other;; esac';
  const { verdict } = await compare(shell(script), { allocators: ['glibc', 'lea', 'brug'], runs: 2 });
  expect(verdict.text).toContain('The rest are inconclusive: too few runs');
});

test('the verdict starts with it, shows the lines, and names a flag that then works, in a check too', () => {
  const cwd = scratch();
  const compared = (...args) => heapsmith(['compare', '--runs', '2', ...args, '--', ...telling], { cwd });
  const allocators = ['--allocators', 'glibc,glibc-lean,lea,brug,kingsley,anvil'];
  const { stdout } = compared(...allocators, '--json', 'first.json');
  expect(stdout).toMatch(
    /Line 2:\n +"under x" under glibc\n +"under liblea.so" under lea\n +"under libbrug.so"/,
  );
  const { verdict } = readMeasurement(join(cwd, 'first.json'));
  expect(verdict.text).toMatch(
    /^the command's output differs from glibc's under 4 of the 5 other allocators.* Line 2 is "under x" under glibc, and "under liblea.so" under lea\./,
  );
  expect([verdict.outcome, verdict.differences.length]).toEqual(['inconclusive', 4]);

  compared(...allocators, /--ignore[\w-]+/.exec(verdict.text)[0], '--json', 'second.json');
  const second = readMeasurement(join(cwd, 'second.json'));
  expect([new Set(Object.values(statuses(second))), second.verdict.differences]).toEqual([
    new Set(['ok']),
    undefined,
  ]);
  const checked = JSON.parse(compared('--check', 'second.json', '--json', '-').stdout);
  expect(new Set(Object.values(statuses(checked)))).toEqual(new Set(['ok']));
});

test('with the output ignored, the exit status still counts, and varying output is worth no warning', async () => {
  const measurement = await compare(shell('echo $$; case $LD_PRELOAD in *liblea*) exit 3;; esac'), {
    allocators: ['glibc', 'lea'],
    runs: 2,
    ignoreOutput: true,
  });
  expect(statuses(measurement).lea).toMatch(/exit status differs/);
  expect(measurement.warnings.join()).not.toContain('output');
});

test('tune says the same, and takes the flag', async () => {
  const options = { allocators: ['lea'], budget: 4 };
  const { verdict } = await tune(telling, options);
  expect(verdict.text).toMatch(
    /^the command's output differs from glibc's under lea,.*liblea.*--ignore-output/,
  );
  const { results } = await tune(telling, { ...options, ignoreOutput: true });
  expect(results.filter(({ status }) => status === 'failed')).toEqual([]);
});

test('the lines stay text in every view', async (context) => {
  const line = '=1+1 <i id="x">*a*\\033[2J\\342\\200\\256';
  const measurement = await compare(shell(`[ -z "$LD_PRELOAD" ] || printf '${line}'`), {
    allocators: ['glibc', 'lea'],
    runs: 2,
  });
  const shown = String.raw`"=1+1 <i id=\"x\">*a*\u001b[2J\u{202e}"`;
  expect(await renderReport(measurement, 'terminal')).toContain(
    `missing under glibc\n    ${shown} under lea`,
  );
  expect(await renderReport(measurement, 'markdown')).not.toMatch(/[^\\](<i|\*a)/);
  expect(await renderReport(measurement, 'csv')).not.toMatch(/(^|,)"?=/m);
  const { page } = await openPage(context, measurement);
  expect(await page.locator('.conclusion').textContent()).toContain(shown);
  expect(await page.locator('#x').count()).toBe(0);
});

const many = 'the same\n'.repeat(30_000);
const long = 'é'.repeat(100_000);

test.for([
  ['nothing', many, many, []],
  ['a late line', `${many}1\n${many}`, `${many}22\n${many}`, [[30_001, '"1"', '"22"']]],
  [
    'a few of many',
    'a\n-\nb\nc\nd\n',
    'A\n-\nB\nC\nD\n',
    [
      [1, '"a"', '"A"'],
      [3, '"b"', '"B"'],
      [4, '"c"', '"C"'],
    ],
  ],
  ['a line more', 'a\n', 'a\n\n', [[2, null, '""']]],
  ['the end of a line', 'a\n', 'a', [[1, '"a\\n"', '"a"']]],
  ['a space', 'a\r\n', 'a \r\n', [[1, '"a\\r"', '"a \\r"']]],
  [
    'bytes that are no text',
    Buffer.of(0xff, 0),
    Buffer.of(0xfe, 0),
    [[1, '"\\xff\\u0000"', '"\\xfe\\u0000"']],
  ],
  [
    'the middle of a long line',
    `${long}1${long}`,
    `${long}2${long}`,
    [[1, ...[1, 2].map((digit) => `…"${'é'.repeat(12)}${digit}${'é'.repeat(17)}"…`)]],
  ],
])('it finds a difference in %s', async ([, usual, own, expected]) => {
  const files = [usual, own].map((contents) => {
    const file = join(scratch(), 'output');
    writeFileSync(file, contents);
    return file;
  });
  expect((await differingLines(...files)).map(Object.values)).toEqual(expected);
});
