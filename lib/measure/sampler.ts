import { processTree, residentBytesOf } from './process-tree.js';

export interface Sample {
  /** On the monotonic clock, which every process shares. */
  seconds: number;
  bytes: number;
}

export interface Sampling {
  intervalSeconds: number;
  /** 1 leaves out the process itself, as for a client that starts its server. */
  generationsSkipped?: number;
}

/** Samples the RSS of a process and its descendants, from the event loop. The result stops it, and gives the samples. */
export function startSampler(pid: number, { intervalSeconds, generationsSkipped }: Sampling): () => Sample[] {
  const samples: Sample[] = [];
  const timer = setInterval(() => {
    const bytes = residentBytesOf(processTree(pid, generationsSkipped));
    // The time is taken after the reading, so that no sample holds what came later than it says.
    if (bytes > 0) samples.push({ seconds: Number(process.hrtime.bigint()) / 1e9, bytes });
  }, 1000 * intervalSeconds);
  return () => {
    clearInterval(timer);
    return samples;
  };
}
