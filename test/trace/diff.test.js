import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { parse } from 'csv-parse/sync';
import { expect, test, vi } from 'vitest';
import { diff, readDiff, renderReport } from '../../lib/index.js';
import { openPage } from '../support/browser.js';
import { fixture, heapsmith, scratch } from '../support/helpers.js';
import { buildVersion, traceOf } from '../support/traces.js';

/** The second build takes the first one's place, and has other lines. */
async function acrossRebuild() {
  vi.stubEnv('XDG_CACHE_HOME', scratch());
  const cwd = scratch();
  const old = await traceOf([buildVersion(cwd)]);
  return { cwd, files: [old, await traceOf([buildVersion(cwd, '-DLEAKED=21000', '-DHELD=60000')])] };
}

test('sites are matched across a rebuild, from traces or from stored profiles', async () => {
  const { cwd, files } = await acrossRebuild();
  const result = await diff(...files);
  expect(result.sites).toMatchObject([
    { function: 'leak', change: 20000, leakedBytes: { old: 1000, new: 21000 } },
    { function: 'hold', change: -30000, bytesAtPeak: { old: 90000, new: 60000 } },
  ]);
  expect(result).toMatchObject({
    warnings: [],
    total: { leakedBytes: { change: 20000 }, bytesAtPeak: { change: -10000 } },
  });
  expect(await renderReport(result, 'terminal')).toMatch(
    /Grew.*\+19\.5 KiB +leak .*from enter.*Shrank.*−29\.3 KiB +hold/s,
  );
  expect(parse(await renderReport(result, 'csv'), { columns: true })[0]['leakedBytes.change']).toBe('20000');
  heapsmith(['profile', files[0], '--json', 'old.json'], { cwd });
  expect((await diff(join(cwd, 'old.json'), files[1])).sites).toEqual(result.sites);
  expect((await diff(files[1], files[1])).sites).toEqual([]);
});

test('it fails above a limit, and only then', async () => {
  const { files } = await acrossRebuild();
  const status = (...flags) => heapsmith(['diff', ...files, ...flags]).status;
  expect([
    status(),
    status('--fail-above', '20000'),
    status('--fail-above', '19K'),
    status('--fail-above', '50%'),
  ]).toEqual([0, 0, 1, 1]);
  expect([
    status('--fail-above', '0', '--weight', 'Peak'),
    status('--fail-above', 'much'),
    status('--weight', 'size'),
  ]).toEqual([0, 2, 2]);
  expect(heapsmith(['diff', fixture('profile-v1.json'), files[1]]).stderr).toContain('has no call sites');
});

test('version 1 of a diff still opens', () => {
  const file = fixture('diff-v1.json');
  expect(readDiff(file)).toEqual(JSON.parse(readFileSync(file, 'utf8')));
  expect(heapsmith(['report', file]).stdout).toMatch(/Grew.*leak/s);
});

test('its flame graph is red where bytes grew, and blue where they shrank', async (context) => {
  const { page, troubles } = await openPage(context, readDiff(fixture('diff-v1.json')));
  await page.getByLabel('Measure').selectOption('bytesAtPeak');
  const hueOf = async (name) =>
    (await page.locator(`g[name=${name}] rect`).getAttribute('fill')).split(' ')[0];
  expect([await hueOf('leak'), await hueOf('hold'), await hueOf('same')]).toEqual([
    'hsl(8',
    'hsl(207',
    '#e4e4e4',
  ]);
  expect(troubles).toEqual([]);
});
