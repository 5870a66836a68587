import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { sum } from 'simple-statistics';
import { describe, expect, test } from 'vitest';
import { anvilStats, readAnvilStats } from '../../lib/index.js';
import { MiB } from '../../lib/units.js';
import { fixture, heapsmith, scratch } from '../support/helpers.js';
import { expectNear, mockGroup, SERVICE, STILL, service } from '../support/services.js';

const shown = (...args) => {
  const { status, stdout, stderr } = heapsmith(['stats', ...args.map(String)]);
  expect([status, stderr]).toEqual([0, '']);
  return stdout;
};

describe('each part of RSS is what the program has made it', () => {
  test('live blocks, small and large; and one that is not resident', async () => {
    const { tell, stats } = await service(STILL);
    await tell('hold', 0, 64 * MiB, 64);
    await tell('hold', 1, 64 * MiB, 300_000);
    await tell('reserve', 1024 * MiB);
    const { liveBytes, resident, rssBytes, sizeClasses } = await stats();
    expectNear(liveBytes, (128 + 1024) * MiB, 0.02);
    expectNear(resident.liveBytes, 128 * MiB, 0.04);
    expect(sizeClasses).toContainEqual(expect.objectContaining({ size: 64, span: false, liveBlocks: MiB }));
    // That is the remainder, so it holds whatever the other parts have missed.
    expect(resident.otherBytes).toBeLessThan(MiB);
    expectNear(sum(Object.values(resident)), rssBytes, 0.01);
    expectNear(resident.recordBytes, 1.5 * MiB, 0.7);
  });

  test('gaps between survivors, kept memory, and a mapping', async () => {
    const { tell, stats, pid } = await service(STILL);
    await tell('hold', 0, 64 * MiB, 128);
    await tell('hold', 1, 32 * MiB, 256);
    await tell('map', 16 * MiB);
    await tell('drop', 0, 16);
    await tell('drop', 1, 0);
    const { resident, keptBytes, sizeClasses } = await stats();
    expectNear(resident.liveBytes, 4 * MiB, 0.05);
    expectNear(resident.gapBytes, 60 * MiB, 0.02);
    expectNear(resident.warmBytes, 33 * MiB, 0.08);
    expectNear(resident.otherBytes, 16.5 * MiB, 0.04);
    expect(keptBytes).toBe(resident.gapBytes + resident.cacheBytes + resident.warmBytes);
    expectNear(sizeClasses.find(({ size }) => size === 128).gapBytes, 60 * MiB, 0.02);
    const screen = shown(pid);
    expect(screen).toMatch(/gaps between them +(59|60)[.\d]* MiB +5\d%/);
    expect(screen).toMatch(/^ +128 B +32,768 +4 MiB/m);
    expect(screen).toMatch(new RegExp(`Next: Scattered survivors pin.*heapsmith\\s+trim\\s+${pid}`, 's'));
    expect(screen.split('\n').length).toBeLessThanOrEqual(32);
    expect(Math.max(...screen.split('\n').map(({ length }) => length))).toBeLessThanOrEqual(80);
  });

  test("sleeping threads' caches", async () => {
    const { tell, stats } = await service(STILL);
    await tell('sleepers', 200);
    const { resident, threads, threadCaches, liveBytes } = await stats();
    expect([threads, threadCaches]).toEqual([201, expect.toBeOneOf([200, 201])]);
    expect(resident.cacheBytes).toBeGreaterThanOrEqual(200 * 64 * 112);
    expect(liveBytes).toBeLessThan(200 * 1024);
  });
});

test('looking makes no page of the heap resident, and needs no call of the process', async () => {
  const { tell, stats, pid } = await service(STILL);
  await tell('hold', 0, 8 * MiB, 100);
  process.kill(pid, 'SIGSTOP');
  const [first, second] = [await stats(), await stats()].map(({ resident }) => ({
    ...resident,
    fileBytes: 0,
  }));
  process.kill(pid, 'SIGCONT');
  expect(second).toEqual(first);
});

test('a heap that is at work is read every time', async () => {
  const { tell, stats } = await service();
  await tell('churners', 2);
  for (let turn = 0; turn < 20; turn++) expect((await stats()).liveBytes).toBeGreaterThan(20 * MiB);
});

test.for([
  ['unneeded', {}, /too little free memory/],
  ['turned-off', { ANVIL_BACKGROUND: 'off' }, /ANVIL_BACKGROUND is off/],
  ['own-filter', { HEAPSMITH_PLAIN_CALLS: '1' }, /seccomp filter/],
])('it says why there is no helper: %s', async ([helper, variables, words]) => {
  const { stats, pid } = await service(variables);
  expect((await stats()).helper).toBe(helper);
  expect(shown(pid).replace(/\s+/g, ' ')).toMatch(words);
});

test('a helper runs, or would be near a limit on tasks', async () => {
  const lasting = { ANVIL_WARM_MS: '3600000' };
  const limited = ['prlimit', '--nproc=20', SERVICE];
  for (const [command, helper] of [
    [[SERVICE], 'running'],
    [limited, 'task-limit'],
  ]) {
    const { tell, stats } = await service(lasting, command);
    await tell('hold', 0, 32 * MiB, 1000);
    await tell('drop', 0, 0);
    expect((await stats()).helper).toBe(helper);
  }
});

test.for([1, 2])('it tells of the limit of a cgroup of version %i', async (version, context) => {
  const group = mockGroup(context, 1000 * MiB, version);
  group.fill(85);
  const { tell, stats, pid } = await service({}, group.command);
  await tell('hold', 0, 16 * MiB, 1000);
  expect(await stats()).toMatchObject({ cgroupLimitBytes: 1000 * MiB, cgroupRoomBytes: 150 * MiB });
  expect(shown(pid)).toMatch(/Limit: cgroup 1,000 MiB, with 150 MiB left.*Next: Only 150 MiB is left/s);
});

test('it takes several processes, or a tree of forked workers', async () => {
  const [{ tell, pid }, other] = [await service(), await service()];
  const workers = [Number(await tell('fork')), Number(await tell('fork'))];
  const { processes } = await anvilStats(pid, { tree: true });
  expect(processes.map((each) => each.pid).sort()).toEqual([pid, ...workers].sort());
  for (const worker of processes.slice(1)) expectNear(worker.liveBytes, 8.3 * MiB, 0.03);
  expect(shown(pid, '--tree')).toMatch(/^3 processes.*workload-servic/s);
  expect(JSON.parse(shown(pid, other.pid, pid, '--json', '-')).processes).toHaveLength(2);
});

test('--watch prints rates, and writes its files again', async () => {
  const { pid } = await service();
  const file = join(scratch(), 'stats.json');
  const lines = shown(pid, '--watch', 0.05, '--count', 2, '--json', file).trimEnd().split('\n');
  expect(lines.at(-3)).toMatch(/UTC +RSS +RSS\/s +live/);
  expect(lines.at(-1)).toMatch(/^\d\d:\d\d:\d\d .* \+0 B$/);
  expect(readAnvilStats(file).processes[0].pid).toBe(pid);
  expect(shown(pid, '--watch', 0.05, '--count', 2, '--json', '-').match(/^\{.*\}$/gm)).toHaveLength(3);
});

test("a program's name and command stay text", async () => {
  const program = join(scratch(), 'a"\\\u001b[2J\né€');
  copyFileSync(SERVICE, program);
  const { stats, pid } = await service({}, [program, '€'.repeat(100)]);
  expect((await stats()).name).toBe('a"\\ [2J é€');
  expect(shown(pid)).not.toContain('\u001b');
  expect(shown(pid, '--prometheus', '-')).toContain('name="a\\"\\\\ [2J é€"');
});

describe('stored statistics', () => {
  const stored = fixture('anvil-stats-v1.json');

  test('of version 1 open whole', () => {
    expect(readAnvilStats(stored)).toEqual({ unread: [], ...JSON.parse(readFileSync(stored, 'utf8')) });
    expect(shown('--from', stored)).toMatch(/^Process \d+ \(workload-servic\).*live blocks/s);
  });

  test('read the same in UTF-16 with CRLF', () => {
    const file = join(scratch(), 'saved.json');
    writeFileSync(file, `\ufeff${readFileSync(stored, 'utf8').replaceAll('\n', '\r\n')}`, 'utf16le');
    expect(shown('--from', file)).toBe(shown('--from', stored));
  });

  test('of a later version, or of something else, are refused with the remedy', () => {
    const file = join(scratch(), 'later.json');
    writeFileSync(file, JSON.stringify({ format: 'anvil-stats', schema: 2 }));
    expect(() => readAnvilStats(file)).toThrow(/schema 2.*Upgrade/);
    expect(() => readAnvilStats(fixture('profile-v1.json'))).toThrow(/has no statistics.*stats --json/);
  });
});
