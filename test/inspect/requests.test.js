import { expect, test } from 'vitest';
import { anvilSet, anvilTrim } from '../../lib/index.js';
import { MiB } from '../../lib/units.js';
import { heapsmith } from '../support/helpers.js';
import { STILL, service } from '../support/services.js';

/** Only there to end a hang. */
const PATIENT = { wait: 120 };
const said = (...args) => heapsmith(args.map(String));

async function withFreeMemory(variables) {
  const started = await service(variables);
  // So that the next such call takes only the quick paths.
  for (let call = 0; call < 100; call++) await started.tell('call');
  await started.tell('hold', 0, 64 * MiB, 1000);
  await started.tell('drop', 0, 0);
  await started.tell('call');
  expect((await started.stats()).keptBytes).toBeGreaterThan(60 * MiB);
  return started;
}

test('with no helper, requests wait for the next call, however small, and none is lost', async () => {
  const { tell, stats, pid } = await withFreeMemory(STILL);
  expect(said('set', pid, 'warm-ms=7200000', 'Huge-Pages= off', '--wait', 0)).toMatchObject({
    status: 0,
    stdout: ['warm-ms=7200000', 'huge-pages=off']
      .map(
        (each) =>
          `process ${pid}: ${each} waits for the program's next call of malloc; if it is idle, give it some work\n`,
      )
      .join(''),
  });
  expect(said('trim', pid, '--wait', 0).stdout).toMatch(/trim waits/);
  expect(await stats()).toMatchObject({ waitingRequests: 3, settings: { warmMs: 3600000, hugePages: true } });
  await tell('call');
  const after = await stats();
  expect(after).toMatchObject({ waitingRequests: 0, settings: { warmMs: 7200000, hugePages: false } });
  expect(after.rssBytes).toBeLessThan(8 * MiB);
  expect(after.returnedBytes).toBeGreaterThan(60 * MiB);
  await tell('hold', 0, 64 * MiB, 1000);
  expect((await stats()).hugePageBytes).toBe(0);
});

test('the helper sees to a program that sleeps', async () => {
  const { pid } = await withFreeMemory({ ANVIL_WARM_MS: '86400000' });
  expect(said('trim', pid, '--wait', PATIENT.wait).stdout).toMatch(
    /trim has taken effect: RSS was [67]\d[.\d]* MiB, and is \d(\.\d+)? MiB\n$/,
  );
});

test('a soft limit gives the surplus back at once, and can be lifted', async () => {
  const { tell, stats, pid } = await withFreeMemory(STILL);
  await anvilSet(pid, { softLimit: '16M' }, { wait: 0 });
  await tell('call');
  expect((await stats()).keptBytes).toBeLessThanOrEqual(17 * MiB);
  await anvilSet(pid, { softLimit: 'none' }, { wait: 0 });
  await tell('hold', 0, 64 * MiB, 1000);
  await tell('drop', 0, 0);
  expect((await stats()).keptBytes).toBeGreaterThan(60 * MiB);
});

test('a shorter warm period reaches a helper that is running', async () => {
  const { stats, pid } = await withFreeMemory({ ANVIL_WARM_MS: '86400000' });
  await anvilSet(pid, { warmMs: 20 }, PATIENT);
  await expect.poll(async () => (await stats()).keptBytes, { timeout: 120_000 }).toBeLessThan(4 * MiB);
});

test('threads that are at work see to many requests, from several tools at once', async () => {
  const { tell, stats, pid } = await service();
  await tell('churners', 3);
  for (const sample of ['4K', 'off', '64K', 0, 65536]) {
    const answers = await Promise.all([
      anvilSet(pid, { sample }, PATIENT),
      anvilSet(pid, { warmMs: 5, softLimit: 1 << 20 }, PATIENT),
      anvilTrim(pid, PATIENT),
    ]);
    expect(answers.flatMap(({ processes }) => processes[0].requests.map(({ state }) => state))).toEqual(
      Array(4).fill('done'),
    );
  }
  expect((await stats()).settings).toEqual({ sample: 65536, warmMs: 5, softLimit: 1 << 20, hugePages: true });
});

test('a forked worker has settings of its own, and --tree reaches all', async () => {
  const { tell, stats, pid } = await service();
  const worker = Number(await tell('fork'));
  expect(said('set', worker, 'sample=1M', '--wait', PATIENT.wait).stdout).toMatch(/has taken effect/);
  expect((await stats()).settings.sample).toBe(0);
  expect(said('set', pid, '--tree', 'sample=64K', '--wait', 0).stdout.match(/(?<=process )\d+/g)).toEqual(
    [pid, worker].map(String),
  );
});

test.for([
  [['sample=1'], /sample: expected a size from 4K to 1G.*received "1"/],
  [['warm-ms=5', 'soft-limit=lots'], /soft-limit: expected a size of 1M or more/],
  [['warm-ms='], /warm-ms: expected milliseconds/],
  [[`warm-ms=${'0'.repeat(60)}5`], /warm-ms: expected milliseconds/],
  [['check=1'], /expected KEY=value with one of warm-ms, soft-limit, huge-pages, sample/],
  [['sample'], /expected KEY=value/],
])('%s is refused, and nothing is asked', async ([words, message]) => {
  const { stats, pid } = await service(STILL);
  expect(said('set', pid, ...words)).toMatchObject({ status: 2, stderr: expect.stringMatching(message) });
  expect((await stats()).waitingRequests).toBe(0);
});
