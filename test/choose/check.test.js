import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { Gate } from '../../lib/choose/check.js';
import { readMeasurement } from '../../lib/index.js';
import { madeUp, seeded } from '../support/comparisons.js';
import { fixture, heapsmith, needTool, scratch } from '../support/helpers.js';

const old = readMeasurement(fixture('comparison-v1.json'));
const comparison = (runsOf, more) => ({ ...old, ...madeUp(runsOf), ...more });
const check = (stored, now, options = {}) =>
  new Gate(stored, options).judge(now, { winner: null, text: '', deploy: [] });
const steady = (fields, runs = 8) =>
  Array.from({ length: runs }, (_, run) => ({ seconds: 1 + run / 1000, ...fields }));

test('CI stores a result, passes on the same program, and fails on a swollen or broken one', (context) => {
  needTool(context, 'perl');
  const cwd = scratch();
  const command = [
    '--',
    'perl',
    '-e',
    '$text = "x"; $text x= $ENV{SIZE}; die "broken\\n" if $ENV{BROKEN} && ($ENV{BROKEN} eq "all" || $ENV{LD_PRELOAD})',
  ];
  const gate = (env, ...args) =>
    heapsmith(['compare', ...args, ...command], { cwd, env: { SIZE: '8000000', ...env } });
  expect(
    gate({}, '--allocators', 'anvil', '--goal', 'memory', '--runs', '4', '--json', 'stored.json').status,
  ).toBe(0);
  const against = ['--check', 'stored.json', '--runs', '4'];
  expect(gate({}, ...against)).toMatchObject({
    status: 0,
    stdout: expect.stringMatching(/anvil +peak .*passed\n\nVerdict: passed/),
  });
  expect(gate({ SIZE: '24000000' }, ...against)).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/Verdict: regression .* glibc has \d+% more peak\smemory/s),
  });
  expect(gate({ SIZE: '24000000' }, ...against, '--tolerance', '300%').status).toBe(0);
  expect(gate({ BROKEN: 'anvil' }, ...against)).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/Verdict: .* anvil\sfails/s),
  });
  expect(gate({ BROKEN: 'all' }, ...against)).toMatchObject({
    status: 1,
    stdout: expect.stringMatching(/Verdict: .* command\sfails/s),
  });
  expect(gate({}, ...against, '--json', 'stored.json').status).toBe(2);
});

test('noise alone seldom fails it, even with no tolerance', () => {
  const random = seeded(1);
  const noisy = () => comparison({ glibc: Array.from({ length: 10 }, () => 1 + random() ** 3) });
  const failures = Array.from({ length: 300 }, () => check(noisy(), noisy(), { tolerance: 0 })).filter(
    ({ check }) => !check.passed,
  );
  expect(failures.length).toBeLessThan(15);
});

test('it holds the time and the peak unless a goal is named, and a gain passes', () => {
  const stored = comparison({ glibc: steady() });
  const passes = (fields, options) =>
    check(stored, comparison({ glibc: steady(fields) }), options).check.passed;
  expect(
    [{ seconds: 1.2 }, { peakTreeBytes: 12e7 }, { seconds: 1.05 }, { seconds: 0.5 }].map((fields) =>
      passes(fields),
    ),
  ).toEqual([false, false, true, true]);
  expect(passes({ peakTreeBytes: 12e7 }, { goal: 'time' })).toBe(true);
});

test('a figure for which higher is better regresses by falling', () => {
  const figures = [{ name: 'rps', pattern: '(.)', better: 'higher' }];
  const at = (rps) =>
    comparison({ glibc: steady({ figures: { rps } }) }, { goal: 'load', settings: { load: 'x' } });
  expect([80, 95, 200].map((rps) => check(at(100), at(rps), { load: 'x', figures }).check.passed)).toEqual([
    false,
    true,
    true,
  ]);
});

test('it can fail with few runs too, and warns of those and of another machine', () => {
  const machine = { ...old.machine, cores: 64 };
  const { check: result, warnings } = check(
    comparison({ glibc: steady({}, 2) }),
    comparison({ glibc: steady({ seconds: 2 }, 2) }, { machine }),
  );
  expect(result.passed).toBe(false);
  expect(warnings.join()).toMatch(/machine differs.*cores, now 64 cores.*so few runs/);
});

test('a result of the first release serves, however it was saved, and names nothing to run', () => {
  const file = join(scratch(), 'stored.json');
  const text = readFileSync(fixture('comparison-v1.json'), 'utf8').replaceAll('"brug"', '"./evil.so"');
  writeFileSync(file, Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'));
  const { stdout, stderr } = heapsmith([
    'compare',
    '--check',
    file,
    '--runs',
    '4',
    '--json',
    '-',
    '--',
    'true',
  ]);
  expect(JSON.parse(stdout).check.rows.map(({ allocator, figure }) => `${allocator} ${figure}`)).toEqual([
    'glibc seconds',
    'glibc peakRssBytes',
  ]);
  expect(stderr).toMatch(/another command.*not checked: \.\/evil\.so/s);
});

test.for([
  [['--tolerance', '5'], 2, /is for --check/],
  [['--check', 'absent.json'], 1, /cannot read absent.json/],
  [['--check', fixture('measurement-v1.json')], 2, /expected a result of compare/],
  [['--check', fixture('comparison-v1.json'), '--goal', 'mean-memory'], 2, /has no mean memory/],
  [['--check', fixture('comparison-v1.json'), '--allocators', 'lea'], 2, /none of these allocators/],
  [['--check', fixture('comparison-v1.json'), '--load', 'true'], 2, /without a load/],
])('%s is refused', ([args, status, message]) => {
  expect(heapsmith(['compare', ...args, '--', 'true'])).toMatchObject({
    status,
    stderr: expect.stringMatching(message),
  });
});
