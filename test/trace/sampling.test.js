import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { profile, record, renderReport, replay } from '../../lib/index.js';
import { heapsmith, scratch, succeed } from '../support/helpers.js';
import { traceOf, useScenes } from '../support/traces.js';

const { program } = useScenes();

test('estimates have no bias, for blocks far below and above the gap, on each thread', async () => {
  const trace = await traceOf([program, 'mix'], { sample: '2K' });
  const result = await profile(trace);
  const of = (name, field) =>
    result.sites.filter((site) => site.function === `${name}()`).reduce((sum, site) => sum + site[field], 0);
  // With over 4,000 samples of each, a tenth is six standard deviations.
  const ratios = [
    of('small_blocks', 'bytes') / 16e6,
    of('small_blocks', 'allocations') / 400000,
    of('large_blocks', 'bytes') / 16e6,
    of('lost_blocks', 'leakedBytes') / 10e6,
    result.leaks.blocks / 20000,
  ];
  expect(ratios.filter((ratio) => !(Math.abs(ratio - 1) < 0.1))).toEqual([]);
  expect([of('small_blocks', 'leakedBytes'), of('large_blocks', 'leakedBytes')]).toEqual([0, 0]);
  expect(result).toMatchObject({ sampleBytes: 2048, totals: { unknownFrees: 0, threads: 2 } });
  expect(result.totals.events).toBeLessThan(30000);
  for (const format of ['terminal', 'markdown', 'html'])
    expect(await renderReport(result, format)).toContain('estimates');
  await expect(replay(trace)).rejects.toThrow('is sampled');
});

test('the library alone samples, with no Node', async () => {
  const output = join(scratch(), 'trace');
  const LD_PRELOAD = heapsmith(['path', 'recorder']).stdout.trim();
  succeed([program, 'sizes'], {
    env: { LD_PRELOAD, HEAPSMITH_TRACE_FILE: output, HEAPSMITH_TRACE_SAMPLE: '64k' },
  });
  expect(await profile(output)).toMatchObject({
    sampleBytes: 65536,
    sites: { 0: { function: 'drip(int)' } },
  });
});

test.for([[{ stacks: true }], [{ sample: '16K' }]])(
  'a trace is profiled while its program runs, with %o',
  async ([options]) => {
    const output = join(scratch(), 'trace');
    const reader = spawn('cat');
    const recording = record([program, 'wait'], {
      output,
      ...options,
      stdio: [reader.stdout, 'ignore', 'ignore'],
    });
    await expect
      .poll(async () => existsSync(output) && (await profile(output).catch(() => ({}))).leaks?.bytes > 6e6, {
        timeout: 60000,
      })
      .toBe(true);
    const early = await profile(output);
    expect(early).toMatchObject({ complete: false, warnings: [expect.stringContaining('still running')] });
    expect(early.sites[0].function).toBe('drip(int)');
    reader.stdin.end('\n');
    await Promise.all([recording, once(reader, 'exit')]);
    expect(await profile(output)).toMatchObject({ complete: true, warnings: [] });
  },
);

test.for([
  [['--sample', '0'], 'from 1 to 1G'],
  [['--sample', '2G'], 'from 1 to 1G'],
  [['--sample', 'often'], 'a size such as'],
  [['--sample', '1M', '--accesses'], 'leave --sample or --accesses out'],
])('%o is refused', ([flags, reason]) => {
  expect(heapsmith(['record', '-o', 't', ...flags, '--', 'true'], { cwd: scratch() })).toMatchObject({
    status: 2,
    stderr: expect.stringContaining(reason),
  });
});
