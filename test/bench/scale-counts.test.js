// Holds the counts that bound how many cores Anvil can use. Each run makes a fixed number of calls, with no time limit,
// and Anvil's clock stands still.

import { describe, expect, test } from 'vitest';
import { POOLS, steadyWork } from '../../bench/suites/scale-workloads.js';
import { launch } from '../../lib/measure/launch.js';
import { builtFile } from '../../lib/paths.js';
import { KiB } from '../../lib/units.js';

const MILLION = 1e6;

/** Gives each count for a million calls, and the other figures as they are. */
async function counted(processors, { shape, bytes, threads = 1, sleepers = 0 }) {
  const library = builtFile('libanvil-counting.so');
  const words = [shape, bytes, threads, sleepers, Math.ceil((2 * MILLION) / threads)].map(String);
  const { figures } = await launch(
    [builtFile('workload-scale'), ...words],
    {
      library,
      variables: { LD_PRELOAD: library, ANVIL_PROCESSORS: String(processors), HEAPSMITH_HELD_CLOCK: '1' },
    },
    { harness: true, timeLimitSeconds: 170 },
  );
  return { figures, inMillion: (name) => (MILLION * figures[name]) / figures.calls };
}

describe.for([1, 2, 64])('with %i processors pretended', (processors) => {
  test.for(steadyWork())('$shape of $bytes bytes seldom takes a lock of the whole process', async (work) => {
    const { inMillion } = await counted(processors, { ...work, threads: Math.min(processors, 2) });
    expect(inMillion('processLocks') + inMillion('memoryCalls')).toBeLessThanOrEqual(100);
    // How soon the heap of many threads stops growing is up to the scheduler, and so are its system calls.
    if (processors > 2) {
      const crowd = await counted(processors, { ...work, threads: processors });
      expect(crowd.inMillion('processLocks')).toBeLessThanOrEqual(100);
    }
  });

  test.for(['far-apart', 'spread'])('the frees of %s stay on the quick path', async (shape) => {
    const { figures, inMillion } = await counted(processors, { shape, bytes: 64 });
    expect(inMillion('freesByMap')).toBeLessThanOrEqual(MILLION / 100);
    // Or the row would prove nothing.
    if (shape === 'spread') expect(figures.spreadBytes).toBeGreaterThan(60 * KiB ** 3);
  });

  test.for(steadyWork([16 * KiB]))(
    "sleepers send $shape to a shard's lock hardly more often",
    async (work) => {
      const locksBeside = async (sleepers) =>
        (await counted(processors, { ...work, sleepers })).inMillion('shardLocks');
      // A thread's first pages stay in a shard that it shares with the sleepers, so some batches take two locks.
      // Where there are next to none, a quarter more is less than one.
      const most = Math.max(1.25 * (await locksBeside(0)), 10);
      for (const sleepers of POOLS)
        expect(await locksBeside(sleepers), `beside ${sleepers}`).toBeLessThanOrEqual(most);
    },
  );
});
