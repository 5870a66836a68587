import type { Measured, Measurement } from '../measure/result.js';
import { leastBy } from '../measure/statistics.js';
import { formatNumber, formatSize } from '../units.js';

function aboutTime(fastest: Measured, baseline: Measured | undefined): string {
  const { allocator, speedup } = fastest;
  if (!baseline) return `${allocator} is the fastest on this trace.`;
  if (!speedup) return `Nothing is faster on this trace than ${allocator}.`;
  const gain = `${formatNumber(speedup.value)}× as fast as ${baseline.allocator}`;
  if (speedup.low === null)
    return `${allocator} is the fastest on this trace, at ${gain}, in too few runs to be sure.`;
  return speedup.low > 1
    ? `${allocator} is the fastest on this trace, at ${gain}.`
    : `Nothing is clearly faster on this trace than ${baseline.allocator}.`;
}

function aboutMemory(smallest: Measured, baseline: Measured | undefined): string {
  const peak = ({ peakRssBytes }: Measured): string => formatSize(peakRssBytes.median);
  const against =
    baseline && baseline !== smallest ? `, against ${peak(baseline)} for ${baseline.allocator}` : '';
  return `${smallest.allocator} has the lowest peak, ${peak(smallest)}${against}.`;
}

/** Who leads in time and in memory: among those that a program can preload, unless there are none. */
export function replayVerdict({ results, allocators, baseline }: Measurement): string {
  const finished = results.filter((result) => result.status === 'ok');
  const preloadable = finished.filter(({ allocator }) =>
    allocators.some(({ name, kind }) => name === allocator && kind !== 'in-process'),
  );
  const field = preloadable.length > 0 ? preloadable : finished;
  const fastest = leastBy(field, ({ seconds }) => seconds.median);
  const smallest = leastBy(field, ({ peakRssBytes }) => peakRssBytes.median);
  if (!fastest || !smallest) return 'No allocator finished the trace.';
  if (finished.length === 1)
    return `Only ${fastest.allocator} finished the trace, so there is nothing to rank.`;
  const reference = field.find(({ allocator }) => allocator === baseline);
  return [
    ...(field.length < finished.length ? ['Of the allocators that can be preloaded:'] : []),
    aboutTime(fastest, reference),
    aboutMemory(smallest, reference),
    ...(preloadable.length > 0
      ? [
          "Allocation is only a part of a program's time, so confirm it on the program with heapsmith compare.",
        ]
      : []),
  ].join(' ');
}
