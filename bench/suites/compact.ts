import { catalogue } from '../../lib/allocators/catalogue.js';
import { type BenchOptions, inProcess, type Scale, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Figures } from '../../lib/measure/figures.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import { everyCase, judge, target } from '../../lib/measure/targets.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile } from '../../lib/paths.js';
import { formatNumber, formatSize, KiB, MiB } from '../../lib/units.js';

const JEFFS = catalogue.filter(({ variant }) => variant).map(({ name }) => name);
const IN_BUFFER = [...JEFFS, 'LeaHeap'];
const COMPACTING = ['jeff', 'jeff-smallest'];

function workloads(scale: Scale): Workload[] {
  const capacities = [512 * KiB, 8 * MiB, 256 * MiB].slice(0, scaler(scale)(1, 2, 3));
  const label = (capacity: number): string =>
    formatSize(capacity)
      .replace(/ (.)iB/, '$1')
      .toLowerCase();
  const command = (...words: (string | number)[]): string[] => [
    builtFile('workload-compact'),
    ...words.map(String),
  ];
  const blocks = scaler(scale)(20_000, 1_000_000, 1_000_000);
  return [
    ...capacities.flatMap((capacity) =>
      [0, 1, 10].map(
        (locked): Workload => ({
          name: `documents-${label(capacity)}-locked-${locked}`,
          group: 'documents',
          description: `load and drop documents in ${formatSize(capacity)}, two thirds full, with ${locked}% of the blocks locked; then fill it`,
          command: command('documents', capacity, locked + 1),
          harness: true,
          memoryBytes: 2 * capacity,
          baseline: 'LeaHeap',
          appliesTo: ({ name }) => IN_BUFFER.includes(name),
        }),
      ),
    ),
    ...capacities.map(
      (capacity): Workload => ({
        name: `speed-${label(capacity)}`,
        group: 'speed',
        description: `only the calls of loading and dropping documents in ${formatSize(capacity)}`,
        command: command('speed', capacity, Math.max(2 * capacity, scaler(scale)(8, 256, 512) * MiB)),
        harness: true,
        memoryBytes: 2 * capacity,
        appliesTo: ({ name, kind }) => name === 'glibc' || kind === 'custom' || COMPACTING.includes(name),
      }),
    ),
    {
      name: 'pauses',
      group: 'compaction',
      description: `compact ${formatNumber(blocks)} scattered blocks of 8 to 64 bytes with a budget of 1 ms; and them, and a tenth as many, with none`,
      command: command('pauses', blocks, scaler(scale)(2, 3, 7)),
      harness: true,
      memoryBytes: 200 * blocks,
      baseline: 'jeff',
      appliesTo: ({ name }) => COMPACTING.includes(name),
    },
  ];
}

function compactTargets(measurement: Measurement): Target[] {
  const over = (pattern: RegExp, figure: (workload: string) => number): number[] =>
    everyCase(measurement.workloads.filter(({ name }) => pattern.test(name)).map(({ name }) => figure(name)));
  const unlocked = ({ named }: Figures, figure: string, allocator = 'jeff'): number[] =>
    over(/-locked-0$/, (workload) => named(figure)(workload, allocator));
  const pauses = ({ named }: Figures, figure: string): number => named(figure)('pauses', 'jeff');
  return judge(measurement, [
    target('allocate and free: time against glibc, worst heap', 'at most', 1, ({ named }) => {
      const call = named('eachCallSeconds');
      return over(/^speed/, (workload) => call(workload, 'jeff') / call(workload, 'glibc'));
    }),
    target(
      'overhead for each block, with its handle',
      'at most',
      16,
      (figures) => unlocked(figures, 'headerBytes'),
      ' B',
    ),
    target(
      'the same with the smallest headers',
      'at most',
      8,
      (figures) => unlocked(figures, 'headerBytes', 'jeff-smallest'),
      ' B',
    ),
    target(
      'largest allocation after compacting, of the free bytes, worst moment',
      'at least',
      99,
      (figures) => unlocked(figures, 'largestOfFreeShare').map((share) => 100 * share),
      '%',
    ),
    target(
      'largest allocation with 10% locked, against no compaction, worst heap',
      'at least',
      1.1,
      ({ named }) => {
        const largest = named('largestBytes');
        return over(/-locked-10$/, (name) => largest(name, 'jeff') / largest(name, 'jeff-no-compaction'));
      },
    ),
    target(
      'heap in use at the first failed allocation',
      'at least',
      95,
      (figures) => unlocked(figures, 'inUseWhenFullShare').map((share) => 100 * share),
      '%',
    ),
    target(
      'pause with a 1 ms budget, 99th percentile',
      'at most',
      1.2,
      (figures) => 1000 * pauses(figures, 'percentile99Seconds'),
      ' ms',
    ),
    target(
      'full compaction of ten times the blocks',
      'at most',
      12,
      (figures) => pauses(figures, 'wholeSeconds') / pauses(figures, 'wholeOfTenthSeconds'),
    ),
  ]);
}

/** Measures Jeff's variants beside LeaHeap in the same buffer, and beside glibc for speed. */
export async function benchCompact(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  return measure(
    {
      name: 'compact',
      workloads: workloads(scale),
      allocators: ['glibc', ...IN_BUFFER],
      ownAllocators: IN_BUFFER.map(inProcess),
      runs: 4,
      settings: { scale },
      targets: compactTargets,
    },
    options,
  );
}
