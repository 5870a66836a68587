import { copyFileSync, mkdirSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import { expect, test } from 'vitest';
import { linesFor } from '../../lib/choose/deploy.js';
import { verdictOf } from '../../lib/choose/verdict.js';
import {
  allocatorPath,
  benchLayers,
  benchRealloc,
  compare,
  renderReport,
  replay,
  tune,
  UsageError,
} from '../../lib/index.js';
import { builtFile, includeDirectory, packageRoot } from '../../lib/paths.js';
import { fixture, heapsmith, needTool, scratch, succeed } from '../support/helpers.js';

const lea = builtFile('liblea.so');
const tiny = { quick: true, runs: 1, workloads: ['double'] };
const names = ({ results }) => results.map(({ allocator, status }) => `${allocator} ${status}`);

function copyOfLea(name) {
  const path = join(scratch(), name);
  copyFileSync(lea, path);
  return path;
}

test('bench runs a library under its label, and the library really serves', () => {
  const args = ['bench', 'realloc', '--quick', '--runs', '1', '--workloads', 'double', '--json', '-'];
  const { stdout } = heapsmith([...args, '--allocators', 'glibc,Mine-1.0=liblea.so'], {
    cwd: join(lea, '..'),
  });
  expect(names(JSON.parse(stdout))).toEqual(['glibc ok', 'Mine-1.0 ok']);
});

test('a path with = in it is still a path, with a label or without', async () => {
  const directory = join(scratch(), 'a=b');
  mkdirSync(directory);
  const path = join(directory, 'c=d.so');
  copyFileSync(lea, path);
  expect(names(await benchRealloc({ ...tiny, allocators: [path, `x=${path}`] }))).toEqual([
    `${path} ok`,
    'x ok',
  ]);
});

test.for([
  [[`=${lea}`], /label: expected a letter or digit/],
  [[`a b=${lea}`], /label: expected .* received "a b"/],
  [[`-x=${lea}`], /label: expected/],
  [[`${'x'.repeat(41)}=${lea}`], /label: expected/],
  [['x='], /expected LABEL=PATH/],
  [['x=/absent.so'], /absent.so does not exist/],
  [[`GLIBC=${lea}`], /GLIBC is also the name of an allocator of the catalogue/],
  [[`x=${lea}`, `x=${builtFile('libbrug.so')}`], /also the name of another allocator in the list/],
  [[`x=${lea}`, `X=${lea}`], /also the name of another/],
])('every command refuses %j', async ([allocators, message]) => {
  for (const attempt of [
    () => benchRealloc({ ...tiny, allocators }),
    () => compare(['true'], { allocators }),
    () => tune(['true'], { allocators }),
    () => replay(fixture('trace-v1.trace'), { allocators }),
  ]) {
    const error = await attempt().catch((thrown) => thrown);
    expect(error).toBeInstanceOf(UsageError);
    expect(error.message).toMatch(message);
  }
});

test("a label cannot take the name of a suite's own contender, or of a variant", async () => {
  await expect(benchLayers({ quick: true, allocators: [`leaheap=${lea}`] })).rejects.toThrow(
    /comes with this command/,
  );
  const variant = { name: 'x', allocator: 'brug', variables: {} };
  await expect(benchRealloc({ ...tiny, allocators: [variant, `x=${lea}`] })).rejects.toThrow(/in the list/);
});

test("compare names the label, and deploys the path; a file's name stays text", async () => {
  const path = copyOfLea(`=<i>'$(x)".so`);
  const entry = `mine=${path}`;
  const measurement = await compare(['true'], { allocators: ['glibc', entry, entry], runs: 1 });
  expect(names(measurement)).toEqual(['glibc ok', 'mine ok', 'mine#2 ok']);
  expect(await renderReport(measurement, 'html')).not.toContain('<i>');
  expect(parse(await renderReport(measurement, 'csv'), { columns: true })[1].version).toMatch(/^'=<i>/);

  const taking = (result, median) => ({ ...result, seconds: { median, samples: Array(10).fill(median) } });
  const results = [taking(measurement.results[0], 2), taking(measurement.results[1], 1)];
  const { winner, deploy } = verdictOf({ ...measurement, results }, (name) =>
    linesFor({ name, allocator: entry, variables: {} }, ['true']),
  );
  expect(winner).toBe('mine');
  expect(succeed(['sh', '-c', `printf '%s\\n' ${deploy[0]}`]).stdout).toContain(`--allocator\n${path}\n`);
});

test('tune starts from a labelled library, and saves no profile for it', async (context) => {
  needTool(context, 'perl');
  const command = ['perl', '-e', '$text = "x" x ($ENV{LD_PRELOAD} ? 1 : 4e6)'];
  const { verdict, tuning, warnings } = await tune(command, {
    allocators: [`mine=${lea}`],
    goal: 'memory',
    output: join(scratch(), 'profile.json'),
  });
  expect([verdict.winner, tuning]).toEqual(['mine', null]);
  expect(verdict.deploy[0]).toContain(`--allocator ${allocatorPath(lea)}`);
  expect(warnings.join()).toContain('a tuning profile holds no path');
});

test('replay takes a label for a library and for a driver', async () => {
  const driver = join(scratch(), 'driver.so');
  succeed([
    'cc',
    '-shared',
    '-fPIC',
    `-I${includeDirectory}`,
    join(packageRoot, 'examples/my-driver.c'),
    '-o',
    driver,
  ]);
  const measurement = await replay(fixture('trace-v1.trace'), {
    allocators: [`a=${lea}`, `b=${driver}`],
    runs: 1,
  });
  expect(names(measurement)).toEqual(['a ok', 'b ok']);
  expect(await renderReport(measurement, 'terminal')).toMatch(/Ranking for space.*driver\.so sha256:/s);
});
