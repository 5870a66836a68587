// Statistics in Prometheus's text format.

import { Counter, Gauge, Registry } from './prometheus.js';
import type { AnvilStats, ProcessStats } from './stats-result.js';

export const METRICS_TYPE: string = Registry.PROMETHEUS_CONTENT_TYPE;

type Series = [value: number, label: string];

interface Metric {
  /** One that ends in `_total` is a counter. */
  name: string;
  help: string;
  label?: string;
  read(stats: ProcessStats): number | Series[] | undefined;
}

/** By doubling, since a series for each class would be too many. */
const bySize =
  (figure: 'liveBytes' | 'gapBytes') =>
  ({ sizeClasses }: ProcessStats): Series[] =>
    sizeClasses.map((row) => [row[figure], String(2 ** Math.ceil(Math.log2(row.size)))]);

const METRICS: Metric[] = [
  { name: 'rss_bytes', help: 'The resident memory of the process.', read: ({ rssBytes }) => rssBytes },
  {
    name: 'resident_bytes',
    help: 'The parts of the resident memory. file, shared and other are not the heap.',
    label: 'part',
    read: ({ resident }) =>
      Object.entries(resident).map(([part, bytes]) => [bytes, part.replace('Bytes', '')]),
  },
  {
    name: 'live_bytes',
    help: "In the program's blocks, resident or not.",
    read: ({ liveBytes }) => liveBytes,
  },
  { name: 'kept_bytes', help: 'Free and resident.', read: ({ keptBytes }) => keptBytes },
  {
    name: 'returned_bytes_total',
    help: 'Given back to the system.',
    read: ({ returnedBytes }) => returnedBytes,
  },
  { name: 'peak_bytes', help: 'The most that has been in spans.', read: ({ peakBytes }) => peakBytes },
  {
    name: 'huge_page_bytes',
    help: 'Of the heap, in huge pages.',
    read: ({ hugePageBytes }) => hugePageBytes,
  },
  { name: 'swap_bytes', help: 'Of the process, swapped out.', read: ({ swapBytes }) => swapBytes },
  {
    name: 'size_live_bytes',
    help: 'In blocks up to a size, and above half of it.',
    label: 'size',
    read: bySize('liveBytes'),
  },
  { name: 'size_gap_bytes', help: 'Resident between such blocks.', label: 'size', read: bySize('gapBytes') },
  { name: 'threads', help: 'Of the process.', read: ({ threads }) => threads },
  {
    name: 'helper_state',
    help: '1 for the state of the helper thread: running, or why it is not.',
    label: 'state',
    read: ({ helper }) => [[1, helper]],
  },
  {
    name: 'cgroup_limit_bytes',
    help: "The nearest limit of the process's cgroup, at Anvil's last reading.",
    read: ({ cgroupLimitBytes }) => cgroupLimitBytes || undefined,
  },
  {
    name: 'cgroup_room_bytes',
    help: 'What was then left before it.',
    read: ({ cgroupLimitBytes, cgroupRoomBytes }) => (cgroupLimitBytes ? cgroupRoomBytes : undefined),
  },
  {
    name: 'soft_limit_bytes',
    help: 'The setting soft-limit.',
    read: ({ settings }) => settings.softLimit || undefined,
  },
  { name: 'sample_gap_bytes', help: 'The setting sample, or 0.', read: ({ settings }) => settings.sample },
  { name: 'dumps_total', help: 'Written as a limit came near.', read: ({ dumps }) => dumps },
];

export function toPrometheus({ processes, unread }: AnvilStats): Promise<string> {
  const registry = new Registry();
  const up = new Gauge({
    name: 'anvil_up',
    help: '1 if the process could be read.',
    labelNames: ['pid'],
    registers: [registry],
  });
  for (const { pid } of processes) up.set({ pid }, 1);
  for (const { pid } of unread) up.set({ pid }, 0);
  for (const { name, help, label, read } of METRICS) {
    const labelNames = ['pid', 'name', ...(label ? [label] : [])];
    const options = { name: `anvil_${name}`, help, labelNames, registers: [registry] };
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
    for (const stats of processes) {
      const series = read(stats) ?? [];
      for (const [value, text] of typeof series === 'number' ? [[series, ''] as Series] : series)
        metric.inc({ pid: stats.pid, name: stats.name, ...(label && { [label]: text }) }, value);
    }
  }
  return registry.metrics();
}
