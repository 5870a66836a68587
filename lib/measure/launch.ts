import { createHash } from 'node:crypto';
import { createReadStream, realpathSync } from 'node:fs';
import { basename } from 'node:path';
import type { Environment } from '../allocators/environment.js';
import {
  failureOf,
  type LauncherOptions,
  type LauncherReport,
  RunFailure,
  runLauncher,
  type Sampling,
} from './launcher.js';
import type { RssOverTime } from './result.js';
import { type Sample, Timeline, type TreeMemory, treeMemory } from './timeline.js';

/** The allocator of one run. */
export interface Contender {
  /** Added to the environment of the command alone. */
  variables: Environment;
  /** The library that must be serving `malloc`; undefined for glibc, and null for any. */
  library: string | undefined | null;
  adapt?: ((command: readonly string[]) => readonly string[]) | undefined;
}

/** For a command that prints the marks `begin` and `end`, and any figures, as bench/workloads/harness.h does. */
export interface Sampled extends Sampling {
  /** Added to the run's own. */
  figures?(timeline: Timeline): Record<string, number>;
}

export interface LaunchOptions extends LauncherOptions {
  harness?: boolean | undefined;
  sampled?: Sampled | undefined;
  /** It is a user's: an exit status is a result, its memory is sampled, and `output` is compared by its digest. */
  ofUser?: boolean | undefined;
}

/** See bench/workloads/harness.h. */
export interface HarnessReport {
  checksum: string;
  threads: number;
  moves: number;
  reallocNs: number[];
  fillNs: number[];
  mallocLibraryHex: string;
}

export interface Run extends LauncherReport, Partial<TreeMemory> {
  /** What must be the same under every allocator. */
  output: string;
  stderr: string;
  harness: HarnessReport | undefined;
  figures: Record<string, number>;
  series: Record<string, number[]>;
  heapMap: string[];
  rssOverTime?: RssOverTime;
}

function readHarness(stdout: string, { library }: Contender): HarnessReport {
  const line = /^\{"checksum".*\}$/m.exec(stdout)?.[0];
  if (!line) throw new RunFailure('ended without printing its report');
  const report = JSON.parse(line) as HarnessReport;
  const served = Buffer.from(report.mallocLibraryHex, 'hex').toString();
  if (library === null) return report;
  if (library ? realpathSync(served) !== realpathSync(library) : !basename(served).startsWith('libc.so')) {
    throw new RunFailure(`did not serve the run: malloc came from ${served}`);
  }
  return report;
}

async function digestOf(file: string): Promise<string> {
  const hash = createHash('sha256');
  for await (const chunk of createReadStream(file)) hash.update(chunk);
  return hash.digest('hex');
}

/** The lines of one kind that a workload printed: each name, with its values. */
function linesOf(stdout: string, kind: 'figure' | 'series' | 'mark'): [string, number[]][] {
  return [...stdout.matchAll(new RegExp(`^${kind} (\\w+) (.+)$`, 'gm'))].map(([, name = '', values = '']) => [
    name,
    values.split(' ').map(Number),
  ]);
}

function numbersOf(stdout: string, kind: 'figure' | 'mark'): Record<string, number> {
  return Object.fromEntries(
    linesOf(stdout, kind).flatMap(([name, [value = Number.NaN]]) =>
      Number.isFinite(value) ? [[name, value]] : [],
    ),
  );
}

function withSamples(run: Run, stdout: string, samples: Sample[], sampled: Sampled): Run {
  if (samples.length === 0) throw new RunFailure('ended before its memory could be sampled');
  const timeline = new Timeline(samples, numbersOf(stdout, 'mark'));
  const figures = sampled.figures?.(timeline) ?? {};
  const rssOverTime = timeline.overTime();
  if (![rssOverTime.stepSeconds, ...Object.values(figures)].every(Number.isFinite))
    throw new RunFailure('ended without printing its marks');
  return {
    ...run,
    // The kernel's peak is that of the largest process alone.
    peakRssBytes: Math.max(run.peakRssBytes, timeline.peak(timeline.mark('begin'), timeline.mark('end'))),
    output: run.output.replace(/^(mark|figure) .*\n/gm, ''),
    figures: { ...run.figures, ...figures },
    rssOverTime,
  };
}

/** Runs a command once, in a fresh process and off the event loop. Rejects with a `RunFailure` if it fails. */
export async function launch(
  command: readonly string[],
  contender: Contender,
  options: LaunchOptions,
): Promise<Run> {
  const { output, sampled, ofUser } = options;
  const launched = await runLauncher(contender.adapt?.(command) ?? command, contender.variables, {
    ...options,
    ...(ofUser && { sampled: {} }),
  });
  const failure = failureOf(launched, ofUser);
  if (failure) throw new RunFailure(failure);
  const { report, samples, stdout, stderr } = launched;
  const harness = options.harness ? readHarness(stdout, contender) : undefined;
  const printed = harness || sampled ? stdout : '';
  const run = {
    ...report,
    ...(ofUser && treeMemory(launched, report)),
    harness,
    stderr,
    output: harness?.checksum ?? (output ? await digestOf(output) : stdout),
    figures: numbersOf(printed, 'figure'),
    series: Object.fromEntries(linesOf(printed, 'series')),
    heapMap: (harness && stdout.match(/(?<=^map )\d+$/gm)) || [],
  };
  return sampled ? withSamples(run, stdout, samples, sampled) : run;
}

/** The instructions that a command runs inside the functions that match `pattern`, by callgrind. */
export async function countInstructions(
  command: readonly string[],
  pattern: string,
  contender: Contender,
  options: LaunchOptions,
): Promise<number> {
  const callgrind = [
    'valgrind',
    '--tool=callgrind',
    '--callgrind-out-file=/dev/null',
    `--toggle-collect=${pattern}`,
  ];
  const { stderr } = await launch([...callgrind, ...command], contender, { ...options, harness: false });
  const count = Number(/Collected : (\d+)/.exec(stderr)?.[1]);
  if (!(count > 0)) throw new RunFailure(`callgrind counted no instruction in ${pattern}`);
  return count;
}
