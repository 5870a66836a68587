import { SingleBar } from 'cli-progress';
import type { Progress } from '../measure/runner.js';

/** Shows a bar on stderr while `work` runs, if that is a terminal. */
export async function withProgress<Value>(
  work: (onProgress: (progress: Progress) => void) => Promise<Value>,
): Promise<Value> {
  const bar = new SingleBar({
    format: '{bar} {value}/{total} runs, {duration_formatted}  {workload}: {allocator}',
    barsize: 24,
    clearOnComplete: true,
    // Cut long lines here: turning the terminal's wrapping off would outlast a Ctrl-C.
    linewrap: true,
    gracefulExit: false,
  });
  // A terminal that has hung up must not cost the runs so far.
  if (process.stderr.isTTY) process.stderr.on('error', () => {});
  try {
    return await work(({ done, total, ...labels }) => {
      if (done === 0) return bar.start(total, 0, labels);
      bar.setTotal(total);
      bar.update(done, labels);
    });
  } finally {
    bar.stop();
  }
}
