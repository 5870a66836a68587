import { createHash } from 'node:crypto';
import { createReadStream, realpathSync } from 'node:fs';
import { constants } from 'node:os';
import { basename } from 'node:path';

import { asAssignments, type Environment } from '../allocators/environment.js';
import { CANNOT_EXECUTE, NOT_FOUND } from '../errors.js';
import { builtFile } from '../paths.js';
import { runChild } from './child.js';

/** The allocator of one run. */
export interface Contender {
  /** Added to the environment of the command alone. */
  variables: Environment;
  /** The library that must be serving `malloc`; undefined for glibc, and null for any. */
  library: string | undefined | null;
  adapt?: ((command: readonly string[]) => readonly string[]) | undefined;
}

export interface LaunchOptions {
  harness?: boolean | undefined;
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

/** Runs a command once, in a fresh process and off the event loop. Rejects with a `RunFailure` if it fails. */
export async function launch(
  command: readonly string[],
  contender: Contender,
  options: LaunchOptions,
): Promise<Run> {
  const { input, output, signal } = options;
  signal?.throwIfAborted();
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
  );

  signal?.throwIfAborted();
  if (!report) throw new RunFailure(`the launcher was stopped ${stderr}`.trim());
  const usage = JSON.parse(report) as LauncherReport;
  const failure = failureOf(usage, stderr, options.anyStatus);
  if (failure) throw new RunFailure(failure);
  const harness = options.harness ? readHarness(stdout, contender) : undefined;
  const lines = (kind: string): [string, number[]][] =>
    [...(harness ? stdout : '').matchAll(new RegExp(`^${kind} (\\w+) (.+)$`, 'gm'))].map(
      ([, name = '', values = '']) => [name, values.split(' ').map(Number)],
    );
  return {
    ...usage,
    harness,
    stderr,
    output: harness?.checksum ?? (output ? await digestOf(output) : stdout),
    figures: Object.fromEntries(
      lines('figure').flatMap(([name, [value = Number.NaN]]) =>
        Number.isFinite(value) ? [[name, value]] : [],
      ),
    ),
    series: Object.fromEntries(lines('series')),
    heapMap: (harness && stdout.match(/(?<=^map )\d+$/gm)) || [],
  };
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
