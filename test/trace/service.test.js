import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, mkdirSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { postgresPrograms } from '../../bench/suites/memory-pools.js';
import { anvilSnapshot, diff, profile, readReport, record } from '../../lib/index.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { MiB } from '../../lib/units.js';
import { openPage } from '../support/browser.js';
import { heapsmith, need, needTool, scratch, succeed } from '../support/helpers.js';
import { traceOf } from '../support/traces.js';
import { preloading, useProgram } from './programs.js';
import { writtenTrace } from './written-trace.js';

const family = useProgram('family.c');
const POOL = join(packageRoot, 'bench/workloads/memory/idle_pool.py');
const STACKS = { stacks: true, keepSymbols: false };

const figuresOf = ({ sites }, figure) =>
  Object.fromEntries(sites.filter((site) => site[figure] > 0).map((site) => [site.function, site[figure]]));

test('the sites of all processes are summed, and an inherited block counts once', async (context) => {
  const trace = await traceOf([family, 'workers', '5'], STACKS);
  const result = await profile(trace, { tree: true });
  expect(figuresOf(result, 'leakedBytes')).toEqual({ forgotten: 5000, settings: 3000 });
  expect(figuresOf(result, 'bytes')).toMatchObject({ shared_table: MiB, session: 5 * 65536 });
  expect([result.warnings, result.totals.unknownFrees, result.totals.threads]).toEqual([[], 0, 6]);
  expect(result.processes.map(({ lastBytes }) => lastBytes)).toEqual([3000, 1000, 1000, 1000, 1000, 1000]);

  const files = result.processes.map((each) => each.trace);
  for (const traces of [dirname(trace), [...files, files[1]].reverse()])
    expect((await profile(traces)).sites).toEqual(result.sites);
  const stored = join(scratch(), 'profile.json');
  expect(heapsmith(['profile', ...files, '--json', stored]).stdout).toMatch(
    /over 6 processes.*Processes:.* first/s,
  );
  expect(readReport(stored).processes).toEqual(result.processes);

  const { page } = await openPage(context, result);
  await page.getByLabel('Process').selectOption({ index: 2 });
  expect(await page.locator('#explorer [role=status]').textContent()).toMatch(/^1,000 B: leaked/);
});

test('a process is picked by its ID, or by the title that it has taken', async () => {
  const trace = await traceOf([family, 'workers', '3'], STACKS);
  const later = await profile(trace, { process: ['LATER'] });
  expect(figuresOf(later, 'leakedBytes')).toEqual({ forgotten: 2000 });
  expect((await profile(trace, { process: [later.processes[0].pid, 'first'] })).processes).toHaveLength(2);
  const { status, stderr } = heapsmith(['profile', trace, '--process', 'nobody']);
  expect([status, stderr]).toEqual([2, expect.stringMatching(/no process has that ID.*They are \d+ \(/)]);
});

test('what a process leaves is a leak, and no longer part of the peak', async () => {
  const result = await profile(await traceOf([family, 'in-turn', '4'], STACKS), { tree: true });
  expect(figuresOf(result, 'leakedBytes')).toMatchObject({ session: 4 * 65536 });
  expect(figuresOf(result, 'bytesAtPeak')).toMatchObject({ session: 65536, shared_table: MiB });
});

test.for([0, '64K'])(
  "a daemon's parent has not leaked what the daemon frees, with a bound of %s",
  async (bound) => {
    const trace = join(scratch(), 'trace');
    // The output stays open until the daemon has ended.
    succeed([
      ...preloading(trace, { HEAPSMITH_TRACE_STACKS: 1, HEAPSMITH_TRACE_MAX_SIZE: bound }),
      family,
      'daemon',
    ]);
    expect(figuresOf(await profile(trace, { tree: true }), 'leakedBytes')).toEqual({
      settings: 3000,
      forgotten: 1000,
    });
  },
);

test('diff takes trees and lists, and holds a launcher with all its work to a limit', async () => {
  const [few, many] = await Promise.all(
    ['2', '5'].map((count) => traceOf(['sh', '-c', '"$0" workers $1; true', family, count], STACKS)),
  );
  const { sites, check } = await diff(few, many, { tree: true, weight: 'leaked', failAbove: 2000 });
  expect([sites[0].function, sites[0].change, check.passed]).toEqual(['forgotten', 3000, false]);
  const filesOf = (trace) => readdirSync(dirname(trace)).map((name) => join(dirname(trace), name));
  expect(heapsmith(['diff', ...filesOf(many), '--to', ...filesOf(few)]).stdout).toMatch(/Shrank.*forgotten/s);
  expect(heapsmith(['diff', few, many, few]).stderr).toContain('after --to');
});

test('a folder has only the last of two recordings under one name, and a list warns of the other', async () => {
  const output = join(scratch(), 'trace');
  for (const count of ['3', '2']) await record([family, 'workers', count], { output, ...STACKS });
  expect((await profile(dirname(output))).processes).toHaveLength(3);
  const { warnings } = await profile(readdirSync(dirname(output)).map((name) => join(dirname(output), name)));
  expect(warnings).toEqual([expect.stringContaining('more than one recording')]);
});

test('traces of unlike kinds are refused, and a folder with none', async () => {
  const [whole, sampled] = [0, 64].map((sample) => writtenTrace(({ malloc }) => malloc(4096), { sample }));
  await expect(profile([whole, sampled])).rejects.toThrow(
    /of every call and .* sampled at 64 B, so they cannot be summed/,
  );
  expect((await profile([whole, writtenTrace(({ malloc }) => malloc(4096))])).totals.peakBytes).toBe(8192);
  await expect(profile(scratch())).rejects.toThrow('a folder with no trace');
  await expect(profile([])).rejects.toThrow('a file name, or a list');
});

test('snapshots of forked workers have the samples that they inherited once', async (context) => {
  needTool(context, 'python3');
  const script =
    'import os,sys; a=bytes(8<<20); os.fork(); b=bytes(4<<20); os.write(1,b"%9d"%os.getpid()); sys.stdin.read()';
  const env = { ...process.env, LD_PRELOAD: builtFile('libanvil.so'), ANVIL_SAMPLE: '64K' };
  const child = spawn('python3', ['-c', script], { env });
  onTestFinished(() => child.stdin.end());
  let text = '';
  while (text.length < 18) text += await once(child.stdout, 'data');
  const folder = scratch();
  for (const pid of text.trim().split(/ +/)) await anvilSnapshot(Number(pid), join(folder, pid));
  const { sizes } = await profile(folder);
  expect(sizes.slice(-2).map(({ count }) => count)).toEqual([2, 1]);
});

async function poolProfile(context, options, ...words) {
  needTool(context, 'python3');
  const folder = scratch();
  // The server runs as another user.
  chmodSync(folder, 0o777);
  const output = join(folder, 'trace');
  mkdirSync(join(folder, 'work'));
  const [kind, ...rest] = words;
  const command = ['env', 'POOL_REQUESTS=1', 'python3', POOL, kind, join(folder, 'work'), ...rest];
  expect((await record(command, { output, stdio: 'ignore', keepSymbols: false, ...options })).exitCode).toBe(
    0,
  );
  return output;
}

const totalOf = (list, figure) => list.reduce((total, each) => total + each[figure], 0);

test('PostgreSQL with 200 connections gives one profile', async (context) => {
  need(context, postgresPrograms(), 'postgresql');
  const trace = await poolProfile(context, { stacks: true }, 'postgres', '200', '0', postgresPrograms());
  const backends = await profile(trace, { process: ['postgres: bench'] });
  expect([backends.processes.length >= 200, backends.warnings]).toEqual([true, []]);
  expect(totalOf(backends.sites, 'bytes')).toBe(totalOf(backends.processes, 'bytesAllocated'));
  const { totals } = await profile(backends.processes[100].trace);
  expect(backends.processes[100]).toMatchObject({
    allocations: totals.allocations,
    peakBytes: totals.peakBytes,
  });
  const whole = await profile(trace, { process: ['bin/postgres', 'postgres: '] });
  expect(whole.totals.peakBytes).toBeGreaterThan(150 * totals.leakedBytes);
  expect(whole.totals.bytesAllocated).toBe(totalOf(whole.processes, 'bytesAllocated'));
});

test('a preforking server has what it loaded before the forks once', async (context) => {
  const trace = await poolProfile(context, { stacks: true }, 'prefork', '6', '0');
  const { processes, totals } = await profile(trace, { process: ['prefork.py'] });
  const [master, ...workers] = processes.filter(({ peakBytes }) => peakBytes > 100_000);
  expect([workers.length, master.peakBytes > 4 * MiB]).toEqual([6, true]);
  expect(totals.peakBytes).toBeGreaterThanOrEqual(master.peakBytes);
  expect(totals.peakBytes).toBeLessThanOrEqual(totalOf(processes, 'peakBytes'));
  expect(totalOf(workers, 'lastBytes')).toBeLessThan(master.peakBytes);
});
