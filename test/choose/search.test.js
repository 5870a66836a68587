import { expect, test, vi } from 'vitest';
import { tune } from '../../lib/choose/tune.js';
import { resultOf } from '../../lib/measure/trial.js';
import { needPeers } from '../support/helpers.js';

const world = vi.hoisted(() => ({}));

// Runs that take no time, and whose figures follow from the candidate's name.
vi.mock('../../lib/measure/runner.js', async (original) => ({
  ...(await original()),
  async measure({ workloads: [workload], runs }, { allocators, onProgress }) {
    onProgress?.({});
    const trials = allocators.map(({ name }) => ({
      workload,
      allocator: name,
      runs: Array.from({ length: runs }, (_, run) => ({
        seconds: world.secondsOf(name) * (1 + run / 100),
        cpuSeconds: 1,
        peakRssBytes: 1,
        pageFaults: 1,
        figures: {},
      })),
    }));
    return { allocators, workloads: [workload], results: trials.map((trial) => resultOf(trial, trials[0])) };
  },
}));

test.for([
  [{ brug: 0.5, customnew: 0.995, BRUG_CACHE_SIZE: 0.995 }, 'brug'],
  [{ brug: 0.5, '=4M': 0.9, '=off': 0.995 }, 'brug BRUG_SWITCH_POINT=4M'],
  [
    { brug: 0.5, customnew: 0.8, '=4M': 0.9, 'MALLOC=on': 0.7 },
    'customnew over brug CUSTOMNEW_MALLOC=on BRUG_SWITCH_POINT=4M',
  ],
  [{ mimalloc: 0.7, brug: 0.995 }, 'mimalloc'],
  [{ anvil: 0.5, ANVIL_HUGE_PAGES: 0.8, ANVIL_WARM_MS: 0.995 }, 'anvil ANVIL_HUGE_PAGES=off'],
  [
    { anvil: 0.9, 'narenas:1': 0.7, 'dirty_decay_ms:0': 0.8 },
    'jemalloc MALLOC_CONF=narenas:1,dirty_decay_ms:0',
  ],
  [{ TCMALLOC_AGGRESSIVE: 0.7 }, 'tcmalloc TCMALLOC_AGGRESSIVE_DECOMMIT=true'],
  [{ brug: 0.995 }, null],
])('where parts scale the time by %o, it keeps those that matter: %s', async ([factors, winner], context) => {
  if (/(je|mi|tc)malloc/.test(winner)) needPeers(context);
  world.secondsOf = (name) =>
    Object.entries(factors).reduce((time, [part, factor]) => (name.includes(part) ? time * factor : time), 1);
  expect((await tune(['true'], { budget: 3600 })).verdict.winner).toBe(winner);
});
