import { resultOf } from '../../lib/measure/trial.js';

export const shell = (script) => ['sh', '-c', script];

export const statuses = ({ results }) =>
  Object.fromEntries(results.map(({ allocator, status, reason }) => [allocator, reason ?? status]));

/** A seeded source of numbers from 0 to 1. */
export function seeded(seed) {
  let state = seed * 7919;
  return () => {
    state = (state * 48271) % 2147483647;
    return state / 2147483647;
  };
}

const USUAL = {
  seconds: 1,
  cpuSeconds: 1,
  pageFaults: 1,
  peakRssBytes: 1e8,
  peakTreeBytes: 1e8,
  meanBytes: 1e8,
  restingBytes: 1e8,
};

/** Results from made-up runs: for each allocator a list of times, or of runs' fields. The first is the baseline. */
export function madeUp(runsOf) {
  const workload = { name: 'command', user: {} };
  const trials = Object.entries(runsOf).map(([allocator, runs]) => ({
    workload,
    allocator,
    runs: runs.map((run) => ({
      ...USUAL,
      figures: {},
      ...(typeof run === 'number' ? { seconds: run } : run),
    })),
  }));
  return { results: trials.map((trial) => resultOf(trial, trials[0])), baseline: trials[0].allocator };
}
