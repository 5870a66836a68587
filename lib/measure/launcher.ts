// One call of native/launcher/launcher.c.

import { constants } from 'node:os';
import { stripVTControlCharacters } from 'node:util';
import { asAssignments, type Environment } from '../allocators/environment.js';
import { CANNOT_EXECUTE, NOT_FOUND } from '../errors.js';
import { builtFile } from '../paths.js';
import { runChild } from './child.js';
import type { Sample } from './timeline.js';

export interface Sampling {
  /** By default, as often as 1% of the run's time pays for. */
  intervalSeconds?: number;
  /** 1 leaves out the command itself, as for a client that starts its server. */
  generationsSkipped?: number | undefined;
}

export interface LauncherOptions {
  /** Sample the memory of all that it starts. */
  sampled?: Sampling | undefined;
  /** For what the command leaves running. */
  restSeconds?: number | undefined;
  touchBytes?: number;
  hugePages?: boolean;
  timeLimitSeconds?: number;
  /** Kills the run, which then rejects with the signal's reason. */
  signal?: AbortSignal | undefined;
  /** Files for stdin and stdout. */
  input?: string | undefined;
  output?: string | undefined;
  /** The command is a server, which runs until the process that this is given gets SIGUSR1. */
  onServing?: (launcher: number) => void;
}

export interface LauncherReport {
  /** On the monotonic clock, which every process shares. */
  began: number;
  seconds: number;
  cpuSeconds: number;
  peakRssBytes: number;
  pageFaults: number;
  exitCode: number;
  signal: number;
  timedOut: boolean;
  overfull: boolean;
  /** Something was still running at the end of the rest, and the last sample is of that. */
  rested: boolean;
  samplingSeconds: number;
}

export interface Launched {
  report: LauncherReport;
  samples: Sample[];
  stdout: string;
  stderr: string;
}

/** A run that gave no usable figures. */
export class RunFailure extends Error {}

/** These would change what a peer is. Our own settings are let through, and recorded, for tuning. */
export const ALLOCATOR_VARIABLES =
  /^(LD_PRELOAD$|GLIBC_TUNABLES$|MALLOC_|MIMALLOC_|TCMALLOC_|HEAPSMITH_HEAP$)/i;

const [MOST_LINES, MOST_LETTERS] = [20, 200];

export function lastWordsOf(stderr: string): string {
  return stderr.trim().split('\n').at(-1)?.slice(0, MOST_LETTERS) ?? '';
}

/** The last few lines, each on a line of its own after this text's start. A terminal's escapes are left out. */
export function endOf(output: string): string {
  const lines = stripVTControlCharacters(output.slice(-MOST_LINES * MOST_LETTERS))
    .split(/[\r\n]+/)
    .filter((line) => line.trim());
  return lines
    .slice(-MOST_LINES)
    .map((line) => `\n  ${line.trimEnd().replaceAll('\t', ' ').slice(0, MOST_LETTERS)}`)
    .join('');
}

/** The `ANVIL_*`, `BRUG_*` and `CUSTOMNEW_*` variables of this process, which every run inherits. */
export function inheritedSettings(): Record<string, string> {
  return Object.fromEntries(
    Object.entries(process.env).flatMap(([key, value]) =>
      /^(ANVIL|BRUG|CUSTOMNEW)_/.test(key) && value ? [[key, value]] : [],
    ),
  );
}

export function describeEnding({ signal, exitCode }: LauncherReport): string {
  const name = Object.entries(constants.signals).find(([, number]) => number === signal)?.[0];
  return signal === 0 ? `exited with status ${exitCode}` : `killed by ${name ?? `signal ${signal}`}`;
}

/** A library that did not load, or a setting that one could not honour: what ran is not what was asked for. */
export function refusalIn(stderr: string): string | undefined {
  return /^(.*cannot be preloaded|<jemalloc>: (Invalid|Malformed|Conf string)|(anvil|brug|customnew): (ignoring )?(ANVIL|BRUG|CUSTOMNEW)_).*$/m.exec(
    stderr,
  )?.[0];
}

/** With `anyStatus`, an exit status is no failure unless it says that a program could not be run. */
export function failureOf({ report, stderr }: Launched, anyStatus = false): string | undefined {
  if (report.timedOut) return `stopped at the time limit, after ${Math.round(report.seconds)} s`;
  if (report.overfull) return 'wrote over 1 GiB of output; pass that through cksum, with sh -c';
  const ran = anyStatus ? ![CANNOT_EXECUTE, NOT_FOUND].includes(report.exitCode) : report.exitCode === 0;
  const lastWords = lastWordsOf(stderr);
  return report.signal !== 0 || !ran
    ? `${describeEnding(report)}${lastWords ? `: ${lastWords}` : ''}`
    : refusalIn(stderr);
}

/** Runs a command in a fresh process, off the event loop. `variables` are for the command alone. */
export async function runLauncher(
  command: readonly string[],
  variables: Environment,
  options: LauncherOptions,
): Promise<Launched> {
  const { signal, sampled, onServing } = options;
  signal?.throwIfAborted();
  const valued = {
    touch: options.touchBytes,
    'time-limit': options.timeLimitSeconds,
    input: options.input,
    output: options.output,
    sample: sampled && (sampled.intervalSeconds ?? 0),
    skip: sampled?.generationsSkipped,
    rest: options.restSeconds,
  };
  const { stdout, stderr, report } = await runChild(
    [
      builtFile('heapsmith-launcher'),
      ...Object.entries(valued).flatMap(([name, value]) =>
        value === undefined ? [] : [`--${name}`, `${value}`],
      ),
      ...(options.hugePages === false ? ['--no-huge-pages'] : []),
      ...(onServing ? ['--server'] : []),
      ...asAssignments(variables).flatMap((assignment) => ['--env', assignment]),
      '--',
      ...command,
    ],
    asAssignments(process.env).filter(
      (assignment) => !ALLOCATOR_VARIABLES.test(assignment.split('=')[0] ?? ''),
    ),
    signal,
    onServing,
  );
  signal?.throwIfAborted();
  if (!report) throw new RunFailure(`the launcher was stopped ${stderr}`.trim());
  const { samples, ...rest } = JSON.parse(report) as LauncherReport & Pick<Launched, 'samples'>;
  return { report: rest, samples, stdout, stderr };
}

/** A line for `sh`, under the default allocator. */
export function runShell(line: string, options: LauncherOptions): Promise<Launched> {
  return runLauncher(['sh', '-c', line], {}, options);
}
