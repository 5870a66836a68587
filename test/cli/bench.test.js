import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import { expect, test } from 'vitest';
import { readMeasurement } from '../../lib/index.js';
import { cli, fixture, heapsmith, needTool, scratch, succeed } from '../support/helpers.js';

const tiny = 'bench realloc --quick --runs 1 --workloads double --allocators glibc,brug'.split(' ');

test('bench prints a table and writes the four exports', () => {
  const file = (name) => join(directory, name);
  const directory = scratch();
  const exports = ['json', 'csv', 'markdown', 'html'].flatMap((format) => [`--${format}`, file(format)]);
  const { status, stdout, stderr } = heapsmith([...tiny, '--details', '--max-size', '1 mib', ...exports]);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  expect(stdout).toMatch(/from 4 KiB to 1 MiB\n.*\n +glibc .*\n +brug /);
  expect(stdout).not.toContain('\x1b');

  const { results } = readMeasurement(file('json'));
  const rows = parse(readFileSync(file('csv')), { columns: true });
  expect(rows.map((row) => [row.allocator, Number(row.seconds)])).toEqual(
    results.map((each) => [each.allocator, each.seconds.median]),
  );
  expect(readFileSync(file('markdown'), 'utf8')).toMatch(/^\| brug +\|/m);
  expect(readFileSync(file('html'), 'utf8')).toContain('<svg');
});

test('an export to - is all that stdout gets', () => {
  expect(JSON.parse(heapsmith([...tiny, '--json', '-']).stdout).schema).toBe(1);
});

test('a terminal gets progress, and colour unless NO_COLOR is set', (context) => {
  needTool(context, 'script');
  const onTerminal = (NO_COLOR) =>
    succeed(['script', '-qec', `stty cols 100; node "$CLI" ${tiny.join(' ')}`, '/dev/null'], {
      env: { CLI: cli, NO_COLOR, TERM: 'xterm' },
    }).stdout;
  expect(onTerminal('')).toContain('0/2 runs');
  expect(onTerminal('')).toContain('\x1b[32m');
  expect(onTerminal('1')).not.toContain('\x1b[32m');
});

test.for([
  [['--max-size', '64T'], /double needs .* Choose a smaller --max-size/],
  [['--max-size', 'big'], /expected a size .* received "big"/],
  [['--max-size', '0'], /at least 8 KiB/],
  [['--runs', '0'], /from 1 to 100/],
  [['--runs', 'x'], /whole number/],
  [['--full'], /exclude each other/],
  [['--workloads', 'nope'], /one of double, /],
  [['--allocators', ','], /one or more/],
  [['--base', 'nope'], /one of glibc/],
  [['--json', '/no/such/directory/a.json'], /no directory/],
  [['--json', '-', '--csv', '-'], /in use already/],
  [['--json', '--quick'], /looks like an option/],
])('bench refuses %j up front', ([args, message]) => {
  expect(heapsmith([...tiny, ...args])).toMatchObject({
    status: 2,
    stdout: '',
    stderr: expect.stringMatching(message),
  });
});

test('a full disk for one export loses neither the table nor the others', () => {
  const csv = join(scratch(), 'a.csv');
  const { status, stdout, stderr } = heapsmith([...tiny, '--json', '/dev/full', '--csv', csv]);
  expect(status).toBe(1);
  expect(stderr).toContain('cannot write /dev/full');
  expect(stdout).toContain('brug');
  expect(readFileSync(csv, 'utf8')).toContain('brug');
});

test('report shows a stored result, and will not overwrite it', () => {
  const file = join(scratch(), 'result.json');
  writeFileSync(file, readFileSync(fixture('measurement-v1.json')));
  expect(heapsmith(['report', file]).stdout).toContain('Fastest at each size step');
  expect(heapsmith(['report', file, '--html', file]).status).toBe(2);
});
