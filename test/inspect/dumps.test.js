import { mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { profile, readAnvilStats } from '../../lib/index.js';
import { MiB } from '../../lib/units.js';
import { heapsmith, scratch } from '../support/helpers.js';
import { expectNear, mockGroup, SERVICE, service } from '../support/services.js';

const filesIn = (folder, ending) =>
  readdirSync(folder)
    .filter((name) => name.endsWith(ending))
    .sort()
    .map((name) => join(folder, name));

test.for([1, 2])(
  'as a cgroup of version %i fills, there is one for each level, and each level has two at most',
  async (version, context) => {
    const folder = scratch();
    const group = mockGroup(context, 100 * MiB, version);
    const { tell, stats, end } = await service({ ANVIL_DUMP_DIR: folder }, group.command);
    const dumpsAt = async (percent) => {
      group.fill(percent);
      // More than a quarter of the room, so that it reads the group again.
      await tell('hold', 0, 30 * MiB, 1000);
      return filesIn(folder, '.json').length;
    };
    const counts = [];
    for (const percent of [10, 50, 81, 81, 91, 99, 81, 99, 10, 99, 10, 99, 81, 10, 81])
      counts.push(await dumpsAt(percent));
    expect(counts).toEqual([0, 0, 1, 1, 2, 3, 3, 3, 3, 4, 4, 4, 4, 4, 5]);
    expect((await stats()).dumps).toBe(5);
    expect(await end()).toBe('');

    const [[json], [trace]] = ['.json', '.trace'].map((ending) => filesIn(folder, ending));
    expect(readAnvilStats(json).processes[0]).toMatchObject({
      cgroupLimitBytes: 100 * MiB,
      cgroupRoomBytes: 19 * MiB,
    });
    expect((await profile(trace)).sites[0].function).toBe('plain_site');
    expect(heapsmith(['stats', '--from', json]).stdout.replace(/\s/g, '')).toContain(
      `heapsmithprofile${trace}`,
    );
    expect(statSync(trace).mode & 0o777).toBe(0o600);
  },
);

test('they come before the soft limit, and outlast a kill', async () => {
  const folder = scratch();
  const { tell, pid, end } = await service({
    ANVIL_DUMP_DIR: folder,
    ANVIL_SOFT_LIMIT: '100M',
    ANVIL_SAMPLE: 'off',
  });
  await tell('hold', 0, 120 * MiB, 1024);
  process.kill(pid, 'SIGKILL');
  await end();
  const live = filesIn(folder, '').map((file) => readAnvilStats(file).processes[0].liveBytes);
  expect(live).toHaveLength(3);
  for (const [index, percent] of [80, 90, 97].entries()) expectNear(live[index], percent * MiB, 0.03);
});

test('a worker has its own count, when its parent has used one up', async () => {
  const folder = scratch();
  const { tell } = await service({ ANVIL_DUMP_DIR: folder, ANVIL_SOFT_LIMIT: '16M', ANVIL_SAMPLE: 'off' });
  for (let burst = 0; burst < 3; burst++) {
    await tell('hold', 0, 20 * MiB, MiB / 2);
    await tell('drop', 0, 0);
  }
  await tell('hold', 0, 10 * MiB, MiB / 2);
  expect(filesIn(folder, '.json')).toHaveLength(6);
  const worker = await tell('fork');
  expect(filesIn(folder, `-${worker}-1.json`)).toHaveLength(1);
});

test('one comes before a block that would cross the limit by itself is filled', async () => {
  const folder = scratch();
  const { tell } = await service({ ANVIL_DUMP_DIR: folder, ANVIL_SOFT_LIMIT: '100M' });
  await tell('hold', 0, 40 * MiB, 1024);
  await tell('reserve', 70 * MiB);
  expect(
    filesIn(folder, '.json').map((file) => Math.round(readAnvilStats(file).processes[0].liveBytes / MiB)),
  ).toEqual([40]);
});

test.for([
  [
    'is missing',
    (folder) => rmSync(folder, { recursive: true }),
    /is no folder.*create it.*cannot be written to/s,
  ],
  [
    'is full of them',
    (folder) =>
      Array.from({ length: 200 }, (_, number) => writeFileSync(join(folder, `anvil-${number}`), '')),
    /has 200 of Anvil's files.*move them away/,
  ],
  [
    'is out of reach for want of descriptors',
    () => {},
    /raise `ulimit -n`/,
    ['prlimit', '--nofile=4', SERVICE],
  ],
  ['has no room', () => {}, /cannot be written to; give it room/, ['prlimit', '--fsize=100', SERVICE]],
])('a folder that %s gets a warning, and the program goes on', async ([, spoil, warning, command]) => {
  const folder = join(scratch(), 'dumps');
  mkdirSync(folder);
  spoil(folder);
  const { tell, stats, end } = await service({ ANVIL_DUMP_DIR: folder, ANVIL_SOFT_LIMIT: '20M' }, command);
  expect(await tell('hold', 0, 20 * MiB, 1024)).toBe('done');
  expect(await stats()).toMatchObject({ dumps: 0, dumping: 'failed' });
  expect(await end()).toMatch(warning);
  if (command) expect(readdirSync(folder)).toEqual([]);
});
