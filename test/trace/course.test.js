import { join } from 'node:path';
import { expect, test } from 'vitest';
import { profile } from '../../lib/index.js';
import { MiB } from '../../lib/units.js';
import { scratch, succeed } from '../support/helpers.js';
import { source, traceOf } from '../support/traces.js';
import { writtenTrace } from './written-trace.js';

/** Four bursts of 400 MiB, each of which leaves 10. Its frees take less than the gap between two readings. */
function burstsThenRest({ burstSeconds, rssAtRest }) {
  return writtenTrace(({ malloc, free, reading }) => {
    const kept = [];
    for (let burst = 0; burst < 4; burst++) {
      const blocks = Array.from({ length: 1600 }, (_, index) => {
        reading((burst + index / 1600) * burstSeconds, (burst > 0 ? 440 : 2 + index / 4) * MiB);
        return malloc(MiB / 4);
      });
      reading((burst + 0.9999) * burstSeconds, 440 * MiB);
      for (const [index, block] of blocks.entries()) index % 40 === 0 ? kept.push(block) : free(block);
    }
    reading(4 * burstSeconds + 1, rssAtRest);
    for (const block of kept) free(block);
    reading(4 * burstSeconds + 1.001, 2 * MiB);
  });
}

test.for([0.2, 5])(
  'after bursts of %d s, a rest is level, and what the allocator holds is named',
  async (burstSeconds) => {
    const { memory } = await profile(burstsThenRest({ burstSeconds, rssAtRest: 440 * MiB }));
    const rest = memory.points.filter(
      ({ seconds }) => seconds > 4 * burstSeconds + 0.1 && seconds <= 4 * burstSeconds + 1,
    );
    expect(rest.map(({ liveBytes }) => liveBytes)).toEqual([40 * MiB]);
    const start = memory.points[memory.points.indexOf(rest[0]) - 1];
    expect([start.liveBytes, start.seconds < 4.02 * burstSeconds]).toEqual([40 * MiB, true]);
    expect(memory.findings).toMatchObject([
      { cause: 'fragmentation', detail: expect.stringMatching(/^RSS was 440 MiB with 40 MiB live/) },
    ]);
  },
);

test('what is held through one rest is named, though that is a small part of the run', async () => {
  const trace = writtenTrace(({ malloc, free, reading }) => {
    reading(0, 0);
    const blocks = Array.from({ length: 100 }, () => malloc(MiB));
    reading(0.001, 100 * MiB);
    reading(20, 100 * MiB);
    for (const block of blocks.splice(10)) free(block);
    reading(21, 100 * MiB);
    for (const block of blocks) free(block);
    reading(21.001, 0);
  });
  expect((await profile(trace)).memory.findings).toMatchObject([{ cause: 'fragmentation', bytes: 90 * MiB }]);
});

test('an allocator that gave the last burst back is not blamed for the rest', async () => {
  const { memory } = await profile(burstsThenRest({ burstSeconds: 0.02, rssAtRest: 42 * MiB }));
  expect(memory.points.filter(({ seconds, rssBytes }) => seconds > 0.08099 && rssBytes > 42 * MiB)).toEqual(
    [],
  );
  expect(memory.findings).toEqual([]);
});

test.for([
  ['large blocks', MiB, {}],
  ['samples', MiB / 32, { sample: '1K' }],
])('%s that are freed just after a pause are live through it', async ([, size, options]) => {
  const program = join(scratch(), 'program');
  succeed(['cc', '-fno-builtin', source('late-frees.c'), '-o', program]);
  const { points } = (await profile(await traceOf([program, `${size}`], { ...options, keepSymbols: false })))
    .memory;
  expect(points.findLast(({ liveBytes }) => liveBytes >= 12 * MiB).seconds).toBeGreaterThanOrEqual(0.2);
});
