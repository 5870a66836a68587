// Each kind of page, in a real browser, as wide as a desktop and as a phone.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { describe, expect, test } from 'vitest';
import { diff, profile, readMeasurement, readReport, renderReport, replay } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import { MiB } from '../../lib/units.js';
import { openPage } from '../support/browser.js';
import { fixture, scratch } from '../support/helpers.js';
import { frameName, writtenTrace } from '../trace/written-trace.js';

/** Frame 1 leaks, under 2 and under 3, and 4 calls both and leaks a little itself. Two readings are 8 s apart. */
const leaking = (count, options) =>
  writtenTrace(({ malloc, reading }) => {
    for (let step = 0; step < count; step++) {
      reading(step < 30 ? step / 30 : 9 + step / 30, 4096 * MiB);
      malloc(MiB, [1, 2, 4]);
      malloc(MiB / 16, [5, 6, 3, 4]);
      malloc(MiB / 4, [4]);
    }
  }, options);

const measured = (name) => readMeasurement(join(packageRoot, 'bench/results', `${name}.json`));

describe.for([1280, 390])('at %i px', (width) => {
  async function open(context, report) {
    const { page, troubles } = await openPage(context, report, {
      viewport: { width, height: 800 },
      hasTouch: width < 500,
    });
    context.onTestFinished(() => expect(troubles).toEqual([]));
    expect(await page.evaluate(() => document.documentElement.scrollWidth)).toBe(width);
    return page;
  }

  async function explorer(context, report) {
    const page = await open(context, report);
    const over = page.locator('.u-over');
    return {
      page,
      over,
      status: () => page.locator('#explorer [role=status]').textContent(),
      shade: () => page.locator('.u-select').evaluate((shade) => shade.offsetWidth),
      async drag(from, to) {
        await over.scrollIntoViewIfNeeded();
        const box = await over.boundingBox();
        await page.mouse.move(box.x + from * box.width, box.y + 50);
        await page.mouse.down();
        await page.mouse.move(box.x + to * box.width, box.y + 50, { steps: 4 });
        await page.mouse.up();
      },
    };
  }

  test('the shading and the figures of a sampled profile agree, however a range is left', async (context) => {
    const { page, over, status, shade, drag } = await explorer(
      context,
      await profile(leaking(60, { sample: 65536 })),
    );
    const opening = await status();
    expect(opening).toMatch(/MiB ±.*: leaked bytes$/);
    for (const leave of [
      () => page.getByRole('button', { name: 'Whole run' }).click(),
      () => over.dblclick(),
      () => page.getByLabel('Measure').selectOption('leakedBytes'),
    ]) {
      await drag(0.05, 0.95);
      await over.click();
      expect([await status(), (await shade()) > 100]).toEqual([
        expect.stringContaining('gained, from'),
        true,
      ]);
      await leave();
      expect([await status(), await shade()]).toEqual([opening, 0]);
    }
  });

  test('a drag between two points gives the range around it, and a line can be hidden', async (context) => {
    const { page, status, drag } = await explorer(context, await profile(leaking(60)));
    await drag(0.2, 0.4);
    expect(await status()).toMatch(/from 9\d\d ms to 10 s/);
    const picture = () => page.locator('.timeline canvas').evaluate((canvas) => canvas.toDataURL());
    const before = await picture();
    await page.getByRole('switch', { name: 'RSS' }).click();
    await expect.poll(picture).not.toBe(before);
    await page.setViewportSize({ width: width + 50, height: 800 });
    await page.waitForFunction((old) => innerWidth > old, width);
    await page.getByRole('switch', { name: 'RSS', checked: false }).press('Enter');
    await page.getByRole('switch', { name: 'RSS', checked: true }).waitFor();
  });

  test('a frame tells its amount and its line, a search opens the tree, and a caller finds rows', async (context) => {
    const report = await profile(leaking(60));
    for (const place of report.calls.frames) if (place.function === frameName(4)) place.location = 'main.c:7';
    const { page } = await explorer(context, report);
    const frame = (number) => page.locator(`.flame g[name="${frameName(number)}"]`);
    await (width < 500 ? frame(4).tap() : frame(4).click());
    expect(await page.locator('.chosen').textContent()).toBe(
      `${frameName(4)}; main.c:7; 78.8 MiB, 100.0%; 15 MiB of its own, 19.0%`,
    );
    await frame(4).press('Tab');
    expect(await page.locator('.chosen').textContent()).toContain(`${frameName(2)}; 60 MiB`);
    await page.keyboard.press('Enter');
    await frame(3).waitFor({ state: 'detached' });

    await page.getByLabel('View').selectOption('down');
    expect(await page.locator('.tree summary').first().textContent()).toContain(
      'main.c:7; 15 MiB of its own',
    );
    await page.getByLabel('Search').fill('0x');
    await page.locator('.tree').getByText(frameName(5)).waitFor();

    await page.getByLabel('Function or caller').fill(frameName(3));
    expect(await page.locator('#rows tbody tr').allTextContents()).toEqual([
      expect.stringContaining(frameName(5)),
    ]);
  });

  test('a diff shows what shrank, and the controls agree with the figures after Back', async (context) => {
    const [old, fresh] = [leaking(60), leaking(20)];
    const page = await open(context, await diff(old, fresh));
    const shrunk = page.locator(`.flame g[name="${frameName(1)}"]`);
    await shrunk.click();
    expect(await page.locator('.chosen').textContent()).toContain('shrank by 40 MiB');
    expect(await shrunk.locator('rect').getAttribute('fill')).toMatch(/^hsl\(207/);
    page.removeAllListeners('request');
    for (const report of [await diff(old, fresh), await profile(old)]) {
      const file = join(scratch(), 'page.html');
      writeFileSync(file, await renderReport(report, 'html'));
      await page.goto(pathToFileURL(file).href);
      await page.getByLabel('Measure').selectOption('allocations');
      await page.goto('about:blank');
      await page.goBack();
      const isOfBytes = /MiB/.test(await page.getByRole('status').first().textContent());
      expect(isOfBytes).toBe((await page.getByLabel('Measure').inputValue()) !== 'allocations');
    }
  });

  test('typed rows are filtered, and heap maps are scrubbed', async (context) => {
    const rows = await open(context, readReport(fixture('profile-v1.json')));
    await rows.getByLabel('Type').fill('board');
    expect(new Set(await rows.locator('#rows tbody td:first-child').allTextContents())).toEqual(
      new Set(['game::Board']),
    );
    const options = { allocators: ['jeff'], runs: 1, smallestHeap: false };
    const maps = await open(context, await replay(fixture('trace-v1.trace'), options));
    const picture = () => maps.locator('#maps canvas').evaluate((canvas) => canvas.toDataURL());
    const before = await picture();
    await maps.getByLabel('Moment').fill('1');
    expect(await picture()).not.toBe(before);
  });

  test('each line of a chart can be picked out, no text is tiny, and the verdict has a line to deploy', async (context) => {
    const page = await open(context, measured('realloc'));
    expect(await page.locator('.conclusion pre').textContent()).toMatch(
      /^heapsmith run --allocator [\w-]+ -- /,
    );
    const least = await page
      .locator('.charts svg text')
      .evaluateAll((all) =>
        Math.min(
          ...all
            .filter((text) => text.checkVisibility())
            .map((text) => text.getScreenCTM().a * Number.parseFloat(getComputedStyle(text).fontSize)),
        ),
      );
    expect(least).toBeGreaterThan(10);
    const heights = await page
      .locator('td.tied')
      .evaluateAll((all) => all.map((bar) => bar.getClientRects()[0]?.height ?? 0));
    expect(Math.max(...heights)).toBeLessThan(40);

    const chart = page.locator('.lines').first();
    const keys = await chart.locator('.keys button').all();
    expect(keys.length).toBeGreaterThanOrEqual(12);
    const inFull = () =>
      chart
        .locator('.plot path[fill=none]:is(.picked, .faded)')
        .evaluateAll((all) => [
          ...new Set(
            all
              .filter((line) => getComputedStyle(line).opacity === '1')
              .map((line) => line.getAttribute('stroke')),
          ),
        ]);
    const colours = [];
    for (const key of keys) {
      await key.press('Enter');
      colours.push(...(await inFull()));
      await key.press('Enter');
    }
    expect([colours.length, new Set(colours).size]).toEqual([keys.length, keys.length]);
  });
});
