import { expect, test } from 'vitest';
import { profile } from '../../lib/index.js';
import { openPage } from '../support/browser.js';
import { useScenes } from '../support/traces.js';
import { writtenTrace } from './written-trace.js';

const { profileOf } = useScenes();

async function explore(context, report) {
  const { page, troubles } = await openPage(context, report);
  const explorer = page.locator('#explorer');
  return {
    page,
    troubles,
    explorer,
    status: () => explorer.getByRole('status').textContent(),
    frames: () =>
      explorer.locator('.flame g').evaluateAll((all) => all.map((each) => each.getAttribute('name'))),
    choose: (label, value) => explorer.getByLabel(label).selectOption(value),
  };
}

test('the flame graph zooms and searches, and the trees go both ways', async (context) => {
  const { explorer, status, frames, choose, troubles } = await explore(context, await profileOf('wrappers'));
  expect(await frames()).toEqual(['all', 'main', 'wrappers', 'careless', 'grasping', 'grab']);
  await explorer.getByLabel('Search').fill('GRASP');
  expect(await status()).toBe('303 KiB: leaked bytes; 9.77 KiB (3.2%) under the search');
  expect(await explorer.locator('rect[fill="#d98cf5"]').count()).toBe(1);
  await explorer.locator('g[name=grasping]').click();
  await expect.poll(frames).toEqual(['all', 'main', 'wrappers', 'grasping', 'grab']);
  await explorer.getByRole('button', { name: 'Reset zoom' }).click();
  expect(await frames()).toContain('careless');

  await explorer.getByLabel('Search').fill('');
  const roots = () => explorer.locator('.tree > details > summary span').allTextContents();
  await choose('View', 'down');
  expect(await roots()).toEqual(['main']);
  await choose('View', 'up');
  expect(await roots()).toEqual(['careless()', 'grab(unsigned long)']);
  await explorer.locator('.tree').getByText('grab(').click();
  await explorer.locator('.tree').getByText('grasping()').waitFor();
  expect(troubles).toEqual([]);
});

test('a range that is dragged on the timeline shows what was gained in it', async (context) => {
  const report = await profileOf('server');
  // By events, the cache is full after a quarter, however the machine's speed varies.
  report.memory.points = report.memory.points.map(({ event, liveBytes }) => ({ event, liveBytes }));
  const { page, explorer, status, frames, troubles } = await explore(context, report);
  expect(await explorer.locator('.u-legend').textContent()).toMatch(/remember.*warm_cache/);
  expect(await frames()).toContain('warm_cache');
  await explorer.locator('.u-over').scrollIntoViewIfNeeded();
  const { x, y, width } = await explorer.locator('.u-over').boundingBox();
  await page.mouse.move(x + 0.35 * width, y + 50);
  await page.mouse.down();
  await page.mouse.move(x + 0.65 * width, y + 50, { steps: 4 });
  await page.mouse.up();
  expect(await status()).toMatch(/live bytes gained, from event/);
  expect((await frames()).filter((name) => /remember|warm_cache/.test(name))).toEqual(['remember']);
  expect(troubles).toEqual([]);
});

/** Each burst of 4 MiB is on the next thread. Gives the status for the range from one top to the next. */
async function betweenTops(context, stackOf) {
  const trace = writtenTrace(({ malloc, free, reading }) => {
    for (let burst = 0; burst < 30; burst++) {
      const blocks = Array.from({ length: 64 }, (_, index) => malloc(65536, stackOf(burst, index), burst));
      reading(burst, 0);
      for (const block of blocks) free(block);
    }
  });
  const report = await profile(trace);
  const topOf = (burst) => `${report.memory.points.findIndex(({ event }) => event === 128 * burst + 64)}`;
  const { explorer, status, frames } = await explore(context, report);
  await explorer.getByLabel('From', { exact: true }).fill(topOf(8));
  await explorer.getByLabel('To', { exact: true }).fill(topOf(9));
  return [await status(), (await frames()).length];
}

test('what one thread gains and another loses cancels, also where there are too many paths to keep', async (context) => {
  const nothing = [expect.stringMatching(/^0 B: live bytes gained, from [^;]*$/), 0];
  expect(await betweenTops(context, () => [1, 2])).toEqual(nothing);
  expect(await betweenTops(context, (_, index) => [1, 2 + index])).toEqual(nothing);
});

test('what one path gains and another loses is shown, under a total of 0', async (context) => {
  expect(await betweenTops(context, (burst) => [1, 2 + (burst % 2)])).toEqual([
    expect.stringMatching(/^0 B: live bytes gained.*gained 4 MiB, and others lost 4 MiB$/),
    3,
  ]);
});

test('it filters by thread', async (context) => {
  const { status, choose, explorer } = await explore(context, await profileOf('mix'));
  expect(await explorer.locator('.u-legend').textContent()).toContain('RSS');
  expect(await status()).toMatch(/^9\.54 MiB/);
  await choose('Thread', { label: 'thread 2' });
  expect(await status()).toMatch(/^4\.77 MiB/);
});

test('hostile names stay text in every view, and nothing is wider than a phone', async (context) => {
  const report = await profileOf('wrappers');
  const names = [
    '</script><img id=x src=x onerror=boom()>',
    '"><svg id=x onload=boom()>',
    '__proto__',
    `(${'W'.repeat(300)}[`,
    '<!--<script>',
  ];
  for (const [index, place] of [
    ...report.calls.frames,
    ...report.sites,
    ...report.sites.flatMap(({ frames }) => frames),
  ].entries())
    place.function = place.location = names[index % names.length];
  const { page, explorer, status, choose, troubles } = await explore(context, report);
  await page.setViewportSize({ width: 390, height: 800 });
  await explorer.getByLabel('Search').fill('([');
  await explorer.getByLabel('Search').fill('<');
  for (const view of ['down', 'up', 'flame']) {
    await choose('View', view);
    expect(await explorer.locator(view === 'flame' ? '.flame' : '.tree').textContent()).toMatch(
      /=boom\(\)>|<!--<script>/,
    );
    expect(await page.locator('#x').count()).toBe(0);
  }
  expect(await status()).toContain('(100.0%)');
  await expect.poll(() => page.evaluate(() => document.documentElement.scrollWidth)).toBe(390);
  expect(troubles).toEqual([]);
});
