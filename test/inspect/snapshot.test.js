import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { anvilSet, anvilSnapshot, diff, profile } from '../../lib/index.js';
import { MiB } from '../../lib/units.js';
import { openPage } from '../support/browser.js';
import { fixture, heapsmith, scratch } from '../support/helpers.js';
import { expectNear, service } from '../support/services.js';

/** With 32 MiB at this rate, a fifth is nine standard errors. */
const SAMPLING = { ANVIL_SAMPLE: '16K' };
const SHARE = 0.2;

const bytesOf = ({ sites }, name) => sites.find((site) => site.function === name)?.leakedBytes ?? 0;

async function profileOf(pid) {
  return profile((await anvilSnapshot(pid, join(scratch(), 'heap.trace'))).file);
}

test('it has each site at its size, by malloc, calloc and realloc, and nothing that was freed', async () => {
  const { tell, pid } = await service(SAMPLING);
  await tell('hold', 0, 64 * MiB, 48);
  await tell('hold', 1, 32 * MiB, 20_000);
  await tell('hold', 2, 32 * MiB, 30_500);
  await tell('drop', 0, 2);
  const result = await profileOf(pid);
  for (const site of ['plain_site', 'zeroed_site', 'growing_site'])
    expectNear(bytesOf(result, site), 32 * MiB, SHARE);
  expect(result).toMatchObject({
    sampleBytes: 16384,
    complete: true,
    warnings: [],
    snapshot: { olderBytes: 0 },
  });
  expect(result.sites[0].frames.map((frame) => frame.function)).toContain('main');
  expect(result.sites.map(({ growthBytes }) => growthBytes)).toEqual(result.sites.map(() => 0));
  await tell('drop', 2, 0);
  expect(bytesOf(await profileOf(pid), 'growing_site')).toBe(0);
});

test('sampling starts in a running process, and it says how much is older', async () => {
  const { tell, pid } = await service();
  const file = join(scratch(), 'heap.trace');
  await tell('hold', 0, 96 * MiB, 1024);
  expect(heapsmith(['snapshot', `${pid}`, '-o', file])).toMatchObject({
    status: 1,
    stderr: expect.stringContaining(`takes no samples. Start that with \`heapsmith set ${pid} sample=512K\``),
  });
  await anvilSet(pid, { sample: '16K' }, { wait: 0 });
  await tell('hold', 1, 32 * MiB, 1000);
  expect(heapsmith(['snapshot', `${pid}`, '-o', file]).stdout).toMatch(
    /about \d+[.\d]* MiB \((6|7)\d%\) is older than the sampling/,
  );
  const { stdout } = heapsmith(['profile', file]);
  expect(stdout).toMatch(/older than the sampling.*Live now: .*zeroed_site/s);
  expect(stdout).not.toMatch(/plain_site|Leaked|Growing/);
  await tell('drop', 0, 2);
  expectNear((await anvilSnapshot(pid, file)).olderBytes, 48 * MiB, SHARE);
});

test('samples of different rates weigh the same, and off forgets them', async () => {
  const { tell, stats, pid } = await service({ ANVIL_SAMPLE: '4K' });
  await tell('hold', 0, 32 * MiB, 2000);
  await anvilSet(pid, { sample: '16K' }, { wait: 0 });
  await tell('hold', 1, 32 * MiB, 2000);
  await anvilSet(pid, { sample: '8K' }, { wait: 0 });
  await tell('call');
  const result = await profileOf(pid);
  expect(result.sampleBytes).toBe(16384);
  for (const site of ['plain_site', 'zeroed_site']) expectNear(bytesOf(result, site), 32 * MiB, SHARE);
  await anvilSet(pid, { sample: 'off' }, { wait: 0 });
  await tell('call');
  expect(await stats()).toMatchObject({
    samples: 0,
    samplerBytes: expect.toSatisfy((bytes) => bytes < MiB / 4),
  });
  await tell('drop', 0, 0);
});

test('diff names the site that grew between two', async () => {
  const { tell, pid } = await service(SAMPLING);
  const [before, after] = ['before', 'after'].map((name) => join(scratch(), name));
  await tell('hold', 0, 32 * MiB, 500);
  await anvilSnapshot(pid, before);
  await tell('hold', 1, 32 * MiB, 500);
  await anvilSnapshot(pid, after);
  expect((await diff(before, after)).sites[0].function).toBe('zeroed_site');
  const { stdout } = heapsmith(['diff', before, after]);
  expect(stdout).toMatch(/zeroed_site.*, live 0 B → /);
  expect(stdout).not.toMatch(/leaked|peak/);
});

test("a forked worker has its parent's samples, and its own", async () => {
  const { tell, pid } = await service({ ANVIL_SAMPLE: '4K' });
  await tell('hold', 0, 8 * MiB, 500);
  const result = await profileOf(Number(await tell('fork')));
  for (const site of ['plain_site', 'zeroed_site']) expectNear(bytesOf(result, site), 8 * MiB, SHARE);
  expect(bytesOf(await profileOf(pid), 'zeroed_site')).toBe(0);
});

test('one of a heap that is at work is whole every time', async () => {
  const { tell, pid } = await service(SAMPLING);
  await tell('churners', 2);
  for (let turn = 0; turn < 5; turn++) {
    const result = await profileOf(pid);
    expect(result.warnings).toEqual([]);
    expect(bytesOf(result, 'churn')).toBeGreaterThan(20 * MiB);
  }
});

test('a file that is no trace is not replaced', async () => {
  const { pid } = await service(SAMPLING);
  const file = join(scratch(), 'notes.txt');
  writeFileSync(file, 'mine');
  await expect(anvilSnapshot(pid, file)).rejects.toThrow(/is not a trace; choose another name/);
  expect(readFileSync(file, 'utf8')).toBe('mine');
});

test('a stored one opens whole, and its page has a flame graph and no timeline', async (context) => {
  const result = await profile(fixture('snapshot-v2.trace'));
  expect(result).toMatchObject({ complete: true, sampleBytes: 524288, snapshot: { olderBytes: 0 } });
  expectNear(result.totals.leakedBytes, 48 * MiB, 0.25);
  const { page, troubles } = await openPage(context, result);
  expect(await page.locator('.flame .frame').count()).toBeGreaterThan(2);
  expect(await page.locator('[role=status]').textContent()).toMatch(/: live bytes$/);
  expect(await page.locator('canvas, [name=from]:visible').count()).toBe(0);
  expect(troubles).toEqual([]);
});
