import { existsSync, statSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { mean, quantile } from 'simple-statistics';
import { type Allocator, catalogue, isPreloadable } from '../allocators/catalogue.js';
import { readElf } from '../allocators/elf.js';
import { checkLabels, parseLabelled } from '../allocators/labels.js';
import { libraryVersion } from '../allocators/version.js';
import { HeapsmithError, invalid, UsageError } from '../errors.js';
import { inProcess, peerInProcess } from '../measure/bench.js';
import { launch } from '../measure/launch.js';
import { memoryRoom } from '../measure/machine.js';
import type { Measured, Measurement } from '../measure/result.js';
import { MEASURE_OPTIONS, type MeasureOptions, measure } from '../measure/runner.js';
import { summarize } from '../measure/statistics.js';
import type { Workload } from '../measure/workload.js';
import { amount, checkOptions, flag, percentage, text, wholeBetween } from '../options.js';
import { builtFile } from '../paths.js';
import { formatNumber, formatSize, KiB, MiB, parseSize } from '../units.js';
import { nothingRecorded } from './empty.js';
import { askEngine } from './engine.js';
import { LOCK_OPTIONS, type LockOptions, lockRule } from './locks.js';
import { rank } from './ranking.js';
import { replayVerdict } from './replay-verdict.js';
import { commandOf, type TraceFormat, withSource } from './source.js';

export interface ReplayOptions extends Omit<MeasureOptions, 'workloads'>, LockOptions {
  from?: TraceFormat | undefined;
  /** For the heaps in a fixed buffer: bytes, or text such as `8M`. By default three times the trace's peak. */
  heapSize?: number | string | undefined;
  /** How often the trace is played in one heap. */
  rounds?: number | undefined;
  /** Of the live blocks, freed at random between rounds; by default 50. */
  freePercent?: number | undefined;
  /** Search for the smallest heap that finishes; by default unless the trace is long. */
  smallestHeap?: boolean | undefined;
  /** Play each thread's calls on a thread of its own; by default all are on one. */
  threads?: boolean | undefined;
}

/** See `write_script` in native/trace/analysis/rewrite.hpp. */
interface Script {
  calls: number;
  locks: number;
  threads: number;
  peakBlocks: number;
  peakBytes: number;
}

const WORKLOAD = 'replay';
const LEA_IN_BUFFER = 'lea-in-buffer';
const MOST_ROUNDS = 1000;
/** From this many calls a run is long enough to be steady, and to be worth waiting for only once. */
const LONG_TRACE = 2_000_000;
/** From this many, timing single calls adds under 2% to the whole, so one run does both. */
const VERY_LONG_TRACE = 10_000_000;
/** A header, a handle and padding. */
const BYTES_AROUND_BLOCK = 32;
const CHART_POINTS = 100;

/** The allocator for a path or `LABEL=PATH` whose library is a driver. */
function driverAt(entry: unknown): Allocator | undefined {
  const labelled = parseLabelled(entry);
  if (typeof entry !== 'string' || !(labelled || /\/|\.so/.test(entry))) return undefined;
  const path = labelled?.path ?? resolve(entry);
  const elf = existsSync(path) && statSync(path).isFile() ? readElf(path) : undefined;
  if (!elf?.x64 || !elf.defines?.has('heapsmith_open_driver')) return undefined;
  return {
    ...peerInProcess(labelled?.label ?? entry, libraryVersion(path)),
    variables: { HEAPSMITH_HEAP: path },
  };
}

/** Replaces the timed calls, which are too many to keep, with their statistics. */
function digest(result: Measured, peakBytes: number): Measured {
  const { callSeconds: calls = [0], ...series } = result.series ?? {};
  const each = Math.ceil(calls.length / CHART_POINTS);
  const chunks = Array.from({ length: Math.ceil(calls.length / each) }, (_, index) =>
    calls.slice(index * each, (index + 1) * each),
  );
  const figures = {
    meanCallSeconds: summarize([mean(calls)]),
    medianCallSeconds: summarize([quantile(calls, 0.5)]),
    percentile99Seconds: summarize([quantile(calls, 0.99)]),
    overheadBytes: summarize(result.peakRssBytes.samples.map((peak) => Math.max(peak - peakBytes, 0))),
  };
  return {
    ...result,
    figures: { ...figures, ...result.figures },
    series: { meanCallSeconds: chunks.map(mean), ...series },
  };
}

function concluded(measurement: Measurement, script: Script): Measurement {
  const finished = measurement.results.filter((result) => result.status === 'ok');
  const series = (name: string): Map<string, number[]> =>
    new Map(finished.map((result) => [result.allocator, result.series?.[name] ?? []]));
  return {
    ...measurement,
    results: measurement.results.map((result) =>
      result.status === 'ok' ? digest(result, script.peakBytes) : result,
    ),
    rankings: {
      speed: rank(series('callSeconds'), 5e-9),
      space: rank(series('residentBytes'), 16 * KiB),
      verdict: replayVerdict(measurement),
    },
  };
}

/** Plays a trace's calls on each allocator, in fresh processes, and ranks them. */
export async function replay(file: string, options: ReplayOptions = {}): Promise<Measurement> {
  const { workloads: _, ...measuring } = MEASURE_OPTIONS;
  const own = {
    from: text,
    heapSize: amount,
    rounds: wholeBetween(1, MOST_ROUNDS),
    freePercent: percentage,
    smallestHeap: flag,
    threads: flag,
  };
  checkOptions(options, { ...measuring, ...LOCK_OPTIONS, ...own });
  const { rounds = 1, freePercent = 50 } = options;
  const chosenSize = options.heapSize === undefined ? undefined : parseSize('heapSize', options.heapSize);
  if (chosenSize !== undefined && (chosenSize < KiB || chosenSize > memoryRoom().bytes))
    throw invalid(
      'heapSize',
      `from 1 KiB to the ${formatSize(memoryRoom().bytes)} that there is room for`,
      options.heapSize,
    );

  const listed = Array.isArray(options.allocators) ? options.allocators : [];
  checkLabels(listed, [LEA_IN_BUFFER]);
  const drivers = listed.map(driverAt);

  return withSource(file, options.from, async (source, scratch) => {
    const { survey } = source;
    if (survey.sampleBytes > 0)
      throw new UsageError(
        `${file} is sampled, so most of its calls are missing; record it without --sample`,
      );
    const [locks, rule] = lockRule(
      options,
      source,
      (survey.locks > 0 && 'recorded') || (survey.accesses > 0 && 'fine') || 'none',
    );
    const path = join(scratch, 'script');
    const script = await askEngine<Script>(
      [
        'script',
        source.path,
        survey.events,
        ...rule,
        rounds,
        freePercent / 100,
        Number(Boolean(options.threads)),
        path,
      ],
      { subject: file },
    );
    if (script.calls === 0)
      throw new HeapsmithError(nothingRecorded(file, 0, 'there is nothing to replay', source.bypass));
    const needed = script.peakBytes + BYTES_AROUND_BLOCK * script.peakBlocks;
    if (3 * needed > memoryRoom().bytes) {
      throw new HeapsmithError(
        `${file} peaks at ${formatSize(needed)}, and replay wants room for three times that. Use fewer rounds, or a machine with more memory`,
      );
    }
    const heapSize = chosenSize ?? Math.max(3 * needed, 256 * KiB);
    const long = script.calls > LONG_TRACE;
    const threads = Math.max(script.threads, 1);
    const searches = options.smallestHeap ?? !long;
    const once = script.calls >= VERY_LONG_TRACE && !searches;
    const command = (mode: string, bareSize: number): string[] => [
      builtFile('heapsmith-replay'),
      mode,
      path,
      ...[script.calls, script.peakBlocks, heapSize, bareSize, mode === 'bare' ? 1 : threads].map(String),
    ];
    const bare = await launch(command('bare', 1), { variables: {}, library: undefined }, { harness: true });
    const { bareBytes = 1 } = bare.figures;
    const workload: Workload = {
      name: WORKLOAD,
      group: basename(file),
      description:
        `${formatNumber(script.calls)} calls and ${formatNumber(script.locks)} locks${threads > 1 ? ` on ${formatNumber(threads)} threads` : ''}, with ${formatSize(script.peakBytes)} live at the peak` +
        (survey.command && `, from ${commandOf(survey).slice(0, 200)}`),
      command: command(once ? 'both' : 'whole', bareBytes),
      ...(!once && { timedCommand: command(searches ? 'smallest' : 'sampled', bareBytes) }),
      harness: true,
      selfMeasured: true,
      memoryBytes: needed + MiB,
      sitsOut: ({ pagePerBlock, kind }) => {
        if (threads > 1 && kind === 'in-process')
          return 'only what can be preloaded plays on threads; leave out --threads';
        return pagePerBlock && script.calls > LONG_TRACE / 10
          ? 'it makes a system call for each block, which would take too long'
          : undefined;
      },
    };
    const inside = [...catalogue.filter((row) => !isPreloadable(row)).map(({ name }) => name), LEA_IN_BUFFER];
    const measurement = await measure(
      {
        name: 'replay',
        workloads: [workload],
        allocators: [...catalogue.map(({ name }) => name), LEA_IN_BUFFER],
        ownAllocators: [...inside.map(inProcess), ...drivers.filter((driver) => driver !== undefined)],
        runs: long ? 1 : 4,
        settings: {
          heapSize,
          locks,
          rounds,
          ...(options.threads && { threads }),
          ...(rounds > 1 && { freePercent }),
        },
      },
      listed.length > 0
        ? { ...options, allocators: listed.map((each, index) => drivers[index]?.name ?? each) }
        : options,
    );
    const [first] = measurement.results;
    if (first?.status === 'skipped' && measurement.results.every(({ status }) => status === 'skipped'))
      throw new UsageError(`no allocator of the list can play ${file}. ${first.allocator}: ${first.reason}`);
    const dropped = !options.threads && survey.eventsOfThread.length > 1;
    const warnings = dropped
      ? [
          `the calls of ${formatNumber(survey.eventsOfThread.length)} threads are played on one; --threads keeps them apart`,
        ]
      : [];
    return { ...concluded(measurement, script), warnings: [...source.warnings, ...warnings] };
  });
}
