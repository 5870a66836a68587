import { join } from 'node:path';
import { expect, test } from 'vitest';
import { usualRival } from '../../bench/suites/anvil-targets.js';
import { limitsOf } from '../../bench/suites/cliffs.js';
import { programFrom } from '../../bench/suites/cliffs-generator.js';
import { argumentsOf, textOf } from '../../bench/suites/cliffs-program.js';
import { benchCliffs, benchGeneral, readMeasurement, renderReport } from '../../lib/index.js';
import { builtFile } from '../../lib/paths.js';
import { openPage } from '../support/browser.js';
import { heapsmith, needPeers, scratch, succeed } from '../support/helpers.js';

test('made-up programs find all that they wrote, and agree, under glibc and under Anvil', () => {
  for (let seed = 0; seed < 60; seed++) {
    const command = [
      builtFile('workload-cliffs'),
      '',
      '0',
      ...argumentsOf(programFrom(seed, limitsOf('quick'))),
    ];
    const checksum = (env) => /"checksum":"(\w+)"/.exec(succeed(command, { env }).stdout)[1];
    expect(checksum({ LD_PRELOAD: builtFile('libanvil.so') }), `seed ${seed}`).toBe(checksum({}));
  }
});

test('the command runs the programs of its seeds under glibc, the peers and Anvil, and stores them', (context) => {
  needPeers(context);
  const file = join(scratch(), 'cliffs.json');
  const { status, stdout } = heapsmith([
    'bench',
    'cliffs',
    '--quick',
    '--seed',
    '40',
    '--programs',
    '2',
    '--json',
    file,
  ]);
  expect(status).toBe(0);
  expect(stdout).toMatch(/share of 2 programs.*\n +mimalloc3? +\d.*\n +anvil +\d/s);
  expect(stdout).toContain('The first program is seed-40.');
  const { workloads, results, targets } = readMeasurement(file);
  expect(workloads.slice(0, 2)).toMatchObject(
    [40, 41].map((seed) => ({
      name: `seed-${seed}`,
      description: textOf(programFrom(seed, limitsOf('quick'))),
    })),
  );
  expect(results.slice(0, 3)).toMatchObject(
    ['glibc', usualRival(), 'anvil'].map((allocator) => ({ allocator, status: 'ok' })),
  );
  expect(targets).toHaveLength(2);
});

test('a loser is listed with a command that repeats it, and the page draws every program', async (context) => {
  const program = textOf(programFrom(1, limitsOf('quick')));
  const measurement = await benchCliffs({ quick: true, program, allocators: ['glibc'], hugePages: false });
  measurement.workloads.splice(1);
  measurement.results.splice(2);
  const [glibc, anvil] = measurement.results;
  anvil.peakRssBytes.median = 30 * glibc.peakRssBytes.median + 8 * 2 ** 20;
  const text = await renderReport(measurement, 'terminal');
  expect(text).toMatch(/anvil +0% +1 +\d +\d +– .*given +30\.00×/s);
  expect(text).toMatch(/nothing taken off.*\n +glibc +[\d.]+ MiB +[\d.]+ MiB +\d/s);
  expect(text).toContain(
    `heapsmith bench cliffs --quick --no-huge-pages --allocators glibc --program ${program}`,
  );
  const { page, troubles } = await openPage(context, measurement);
  expect(await page.locator('svg:visible', { hasText: 'Each program against glibc' }).count()).toBe(1);
  expect(troubles).toEqual([]);
});

test.for([
  [benchCliffs, { programs: 10_001 }, /programs.*1 to 10000/s],
  [benchCliffs, { seed: -1 }, /seed.*0 to/s],
  [benchCliffs, { seed: 1, program: 'x' }, /leave --seed and --programs out/],
  [benchCliffs, { workloads: ['x'] }, /choose them with --seed or --program/],
  [benchGeneral, { seed: 1 }, /makes no programs; leave --seed out/],
])('bad options are refused before any run: %#', async ([bench, options, message]) => {
  await expect(bench(options)).rejects.toThrow(message);
});
