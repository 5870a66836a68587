import { createHash } from 'node:crypto';
import { createReadStream, realpathSync } from 'node:fs';
import { constants } from 'node:os';
import { basename } from 'node:path';

import { asAssignments, type Environment } from '../allocators/environment.js';
import { CANNOT_EXECUTE, NOT_FOUND } from '../errors.js';
import { builtFile } from '../paths.js';
import { runChild } from './child.js';
import type { RssOverTime } from './result.js';
import { type Sample, type Sampling, startSampler } from './sampler.js';
import { Timeline } from './timeline.js';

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

export interface LaunchOptions {
  harness?: boolean | undefined;
  sampled?: Sampled | undefined;
  touchBytes?: number;
  hugePages?: boolean;
  timeLimitSeconds?: number;
  /** Kills the run, which then rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
  /** Files for stdin and stdout. Output to a file is compared by its digest. */
  input?: string | undefined;
  output?: string | undefined;
  /** An exit status is a result, and not a failure, unless it says that a program could not be run. */
  anyStatus?: boolean | undefined;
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

/** See native/launcher/launcher.c. */
export interface LauncherReport {
  seconds: number;
  cpuSeconds: number;
  peakRssBytes: number;
  pageFaults: number;
  exitCode: number;
  signal: number;
  timedOut: boolean;
  overfull: boolean;
}

export interface Run extends LauncherReport {
  /** What must be the same under every allocator. */
  output: string;
  stderr: string;
  harness: HarnessReport | undefined;
  figures: Record<string, number>;
  series: Record<string, number[]>;
  heapMap: string[];
  rssOverTime?: RssOverTime;
}

/** A run that gave no usable figures. */
export class RunFailure extends Error {}

/** These would change what a peer is. Our own settings are let through, and recorded, for tuning. */
export const ALLOCATOR_VARIABLES =
  /^(LD_PRELOAD$|GLIBC_TUNABLES$|MALLOC_|MIMALLOC_|TCMALLOC_|HEAPSMITH_HEAP$)/i;

export function lastWordsOf(stderr: string): string {
  return stderr.trim().split('\n').at(-1)?.slice(0, 200) ?? '';
}

/** The `ANVIL_*`, `BRUG_*` and `CUSTOMNEW_*` variables of this process, which every run inherits. */
export function inheritedSettings(): Record<string, string> {
  return Object.fromEntries(
    Object.entries(process.env).flatMap(([key, value]) =>
      /^(ANVIL|BRUG|CUSTOMNEW)_/.test(key) && value ? [[key, value]] : [],
    ),
  );
}

function failureOf(report: LauncherReport, stderr: string, anyStatus = false): string | undefined {
  const lastWords = lastWordsOf(stderr);
  const said = lastWords ? `: ${lastWords}` : '';
  if (report.timedOut) return `stopped at the time limit, after ${Math.round(report.seconds)} s`;
  if (report.overfull) return 'wrote over 1 GiB of output; pass that through cksum, with sh -c';
  if (report.signal !== 0) {
    const name = Object.entries(constants.signals).find(([, number]) => number === report.signal)?.[0];
    return `killed by ${name ?? `signal ${report.signal}`}${said}`;
  }
  const ran = anyStatus ? ![CANNOT_EXECUTE, NOT_FOUND].includes(report.exitCode) : report.exitCode === 0;
  if (!ran) return `exited with status ${report.exitCode}${said}`;
  // A library that did not load, or a setting that one of ours could not honour: what ran is not what was asked for.
  return /^(.*cannot be preloaded|(anvil|brug|customnew): (ignoring )?(ANVIL|BRUG|CUSTOMNEW)_).*$/m.exec(
    stderr,
  )?.[0];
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
  const { input, output, signal, sampled } = options;
  signal?.throwIfAborted();
  let stopSampler = (): Sample[] => [];
  const sample = (launcher: number): void => {
    if (sampled)
      stopSampler = startSampler(launcher, {
        ...sampled,
        generationsSkipped: 1 + (sampled.generationsSkipped ?? 0),
      });
  };
  const { stdout, stderr, report } = await runChild(
    [
      builtFile('heapsmith-launcher'),
      ...['--touch', String(options.touchBytes ?? 0), '--time-limit', String(options.timeLimitSeconds ?? 0)],
      ...(options.hugePages === false ? ['--no-huge-pages'] : []),
      ...(input ? ['--input', input] : []),
      ...(output ? ['--output', output] : []),
      ...asAssignments(contender.variables).flatMap((assignment) => ['--env', assignment]),
      '--',
      ...(contender.adapt?.(command) ?? command),
    ],
    asAssignments(process.env).filter(
      (assignment) => !ALLOCATOR_VARIABLES.test(assignment.split('=')[0] ?? ''),
    ),
    signal,
    sample,
  ).finally(() => stopSampler());

  signal?.throwIfAborted();
  if (!report) throw new RunFailure(`the launcher was stopped ${stderr}`.trim());
  const usage = JSON.parse(report) as LauncherReport;
  const failure = failureOf(usage, stderr, options.anyStatus);
  if (failure) throw new RunFailure(failure);
  const harness = options.harness ? readHarness(stdout, contender) : undefined;
  const printed = harness || sampled ? stdout : '';
  const run = {
    ...usage,
    harness,
    stderr,
    output: harness?.checksum ?? (output ? await digestOf(output) : stdout),
    figures: numbersOf(printed, 'figure'),
    series: Object.fromEntries(linesOf(printed, 'series')),
    heapMap: (harness && stdout.match(/(?<=^map )\d+$/gm)) || [],
  };
  return sampled ? withSamples(run, stdout, stopSampler(), sampled) : run;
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
