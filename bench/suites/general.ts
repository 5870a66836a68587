import { namesOfKind } from '../../lib/allocators/catalogue.js';
import { type BenchOptions, type Scale, scaleOf, scaler } from '../../lib/measure/bench.js';
import type { Measurement } from '../../lib/measure/result.js';
import { measure } from '../../lib/measure/runner.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile } from '../../lib/paths.js';
import { formatNumber, formatSize, MiB } from '../../lib/units.js';
import { ANVIL, isMimalloc3 } from './anvil-targets.js';
import { generalTargets, NAMES, tenTimes } from './general-targets.js';

/** callgrind is about fifty times slower, and its counts need no averaging. */
const countedSteps = (scale: Scale): number => scaler(scale)(20_000, 1_000_000, 1_000_000);

/** The arguments of bench/workloads/general/main.cpp. */
type Work = readonly [kind: string, width: number, count: number];

type Describe = (width: string, count: string) => string;

/** `programOf` gives the path of a workload's program. */
export function generalWorkloads(scale: Scale, programOf = builtFile): Workload[] {
  const commandOf = (work: Work): string[] => [programOf('workload-general'), ...work.map(String)];
  const scaled = scaler(scale);
  const count = (full: number): number => Math.ceil(scaled(0.01, 0.5, 1) * full);
  const width = (full: number): number => Math.ceil(scaled(0.1, 1, 1) * full);
  const group =
    (title: string) =>
    (name: string, work: Work, mebibytes: number, describe: Describe): Workload => ({
      name,
      group: title,
      description: describe(formatNumber(work[1]), formatNumber(work[2])),
      command: commandOf(work),
      harness: true,
      memoryBytes: width(mebibytes) * MiB,
    });
  const [single, threaded, paired] = [group('one thread'), group('threads'), group('ten times')];
  const replacing =
    (what: string): Describe =>
    (live, steps) =>
      `replace ${steps} blocks among ${live}, ${what}`;
  const small = replacing('of up to 1 KiB');
  const sharing: Describe = (threads, steps) =>
    `${threads} threads share ${steps} replacements, each among 2,000 blocks of its own`;
  const phase = width(32) * MiB;

  return [
    {
      ...single(NAMES.counted, ['small', width(20_000), count(10_000_000)], 16, small),
      counted: {
        command: commandOf(['calls', 4096, countedSteps(scale)]),
        function: '*counted_calls*',
        under: (each) => [ANVIL, 'glibc', 'mimalloc'].includes(each.name) || isMimalloc3(each),
      },
    },
    single('churn-medium', ['medium', width(2000), count(600_000)], 64, replacing('of 1 KiB to 128 KiB')),
    single('churn-large', ['large', width(64), count(3000)], 384, replacing('of 128 KiB to 16 MiB')),
    single(
      'aligned',
      ['aligned', width(10_000), count(3_000_000)],
      32,
      replacing('aligned to 32 B to 4 KiB'),
    ),
    single(
      'calloc',
      ['calloc', width(20_000), count(5_000_000)],
      32,
      replacing('from calloc, of up to 32 KiB'),
    ),
    single(
      'calloc-sparse',
      ['sparse', width(16), count(4000)],
      128,
      (live, tables) =>
        `${tables} tables of 128 KiB to 16 MiB from calloc, ${live} at once, with an entry for every 64 KiB`,
    ),
    single(
      'phases',
      ['phases', phase, scaled(8, 16, 32)],
      192,
      (_, phases) =>
        `${phases} phases each build ${formatSize(phase)} of objects of their own sizes, and free all but 2%`,
    ),
    single(
      'containers',
      ['containers', width(2000), count(14_000)],
      32,
      (live, documents) =>
        `index ${documents} documents in C++ strings, vectors, lists and maps, keeping the last ${live}`,
    ),
    threaded(
      'producer-consumer',
      ['producer-consumer', width(8000), count(6_000_000)],
      32,
      (queued, messages) =>
        `one thread makes ${messages} messages and another frees them, with up to ${queued} queued`,
    ),
    threaded(
      'outliving',
      ['outliving', 4, scaled(3, 25, 50)],
      96,
      (threads, generations) =>
        `${generations} generations of ${threads} threads each take over the 20,000 blocks of one that has ended`,
    ),
    threaded(
      NAMES.idle,
      ['idle-threads', width(1000), 1],
      256,
      (threads) => `${threads} threads at once hold eight small objects each`,
    ),
    paired(NAMES.blocks, ['small', width(100_000), count(6_000_000)], 32, small),
    paired(tenTimes(NAMES.blocks), ['small', width(1_000_000), count(6_000_000)], 128, small),
    paired(NAMES.threads, ['workers', 4, count(12_000_000)], 32, sharing),
    paired(tenTimes(NAMES.threads), ['workers', 40, count(12_000_000)], 192, sharing),
    {
      name: NAMES.startUp,
      group: 'start-up',
      description: 'start, allocate one byte and exit',
      command: [programOf('workload-start')],
      memoryBytes: 0,
      repeats: scaled(1, 5, 20),
    },
  ];
}

/** Measures the kinds of work that any program may do, under Anvil and its peers. */
export async function benchGeneral(options: BenchOptions = {}): Promise<Measurement> {
  const scale = scaleOf(options);
  return measure(
    {
      name: 'general',
      workloads: generalWorkloads(scale),
      allocators: namesOfKind('stock', 'current', 'huge-pages', 'lean', 'general'),
      runs: scaler(scale)(4, 5, 9),
      settings: { scale, countedSteps: countedSteps(scale) },
      targets: generalTargets,
    },
    options,
  );
}
