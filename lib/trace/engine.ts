import { spawn } from 'node:child_process';
import { allocatorEnvironment } from '../allocators/environment.js';
import { HeapsmithError } from '../errors.js';
import { builtFile } from '../paths.js';

/** The body of a definition in a trace. */
export interface Definition {
  numbers: number[];
  texts: [string, string];
}

/** See native/trace/analysis/survey.hpp. */
export interface Survey {
  process: number;
  /** 1 if it went on to `exec`, and 2 if the trace ran out of room. */
  fate: number;
  /** Its words end in zero bytes. */
  command: string;
  events: number;
  accesses: number;
  locks: number;
  threads: number;
  eventsOfThread: [thread: number, events: number][];
  ending: 'complete' | 'incomplete' | 'damaged';
  endOffset: number;
  tree: CallTree;
  /** Alignment and element size; type and function. */
  sites: Definition[];
  /** The mean gap between samples, or 0. */
  sampleBytes: number;
  /** Of the program's own variables. */
  staticBytes: number;
  /** Empty unless it is a snapshot. */
  snapshot: [liveBytes?: number, olderBytes?: number];
  /** The events before the runtimes freed what they keep. */
  cleanUp: number;
  readings: Reading[];
  peakMapped: number;
  mappings: [stack: number, peakBytes: number, lastBytes: number][];
}

/** Node 0 is the root, and a node comes after its parent. */
export interface CallTree {
  /** Start, end, bias, the file's size and its time; its path and its build ID. */
  modules: Definition[];
  /** A module from 1, or 0 for none, and an address. */
  frames: [number, number][];
  parents: number[];
  frameOfNode: number[];
  /** Empty where each stack is the node of the same number. */
  nodeOfStack: number[];
}

export type Reading = [event: number, microseconds: number, rss: number, rssOfFiles: number, mapped: number];

export function nodeOf({ nodeOfStack, parents }: CallTree, stack: number): number {
  return nodeOfStack.length > 0 ? (nodeOfStack[stack] ?? 0) : stack < parents.length ? stack : 0;
}

/** Innermost first. */
export function framesOf(tree: CallTree, stack: number): number[] {
  const frames: number[] = [];
  for (let node = nodeOf(tree, stack); node !== 0; node = tree.parents[node] ?? 0)
    frames.push(tree.frameOfNode[node] ?? 0);
  return frames;
}

export type Usage = [
  allocations: number,
  bytes: number,
  temporary: number,
  live: number,
  liveBytes: number,
  peak: number,
  peakBytes: number,
  atPeak: number,
  bytesAtPeak: number,
];

/** Of a sampled trace's `Usage`. */
export type Variances = [
  allocations: number,
  bytes: number,
  live: number,
  liveBytes: number,
  atPeak: number,
  bytesAtPeak: number,
];

export interface RawRow {
  function: number;
  type: number;
  size: number;
  byNew: number;
  usage: Usage;
  /** Without what a runtime keeps, or a suppression covers. */
  leaked: [blocks: number, bytes: number];
  variances?: Variances;
  history: [moment: number, live: number, peak: number, liveBytes: number][];
}

/** The blocks of one call path and thread. */
export interface Origin {
  path: number;
  thread: number;
  usage: Usage;
  variances?: Variances;
  /** In fours, wherever they changed: a mark, and the live bytes, the allocations and their bytes by then. */
  history: number[];
}

/** See native/trace/analysis/profiler.hpp. Histograms go by powers of two; `stacks` and `chains` start at none. */
export interface RawProfile {
  total: Usage;
  frees: number;
  unknownFrees: number;
  peakEvent: number;
  moments: [event: number, bytes: number, mostBytes: number, blocks: number][];
  sizes: [count: number, bytes: number][];
  lifetimes: number[];
  shortLifetimes: number[];
  rows: RawRow[];
  /** Only on request. */
  stacks: Usage[];
  origins: Origin[];
  /** One for each row and each origin, if the trace is sampled. */
  rowVariances: Variances[];
  originVariances: Variances[];
  marks: [liveBytes: number, bytesAllocated: number][];
  /** What the runtimes freed on request, at the very end. */
  cleanedUp: [blocks: number, bytes: number];
  chains: [
    chains: number,
    reallocations: number,
    longest: number,
    largest: number,
    copied: number,
    copiedLarge: number,
  ][];
}

export interface EngineOptions {
  /** The user's file, which errors are about. */
  subject: string;
  /** Text, or a descriptor. */
  input?: string | number;
  /** Its stdout is ours. */
  passOutput?: boolean;
}

const PARTIAL = 3;

/** Runs native/trace/main.cpp. */
export function runEngine(
  args: readonly (string | number)[],
  { subject, input = '', passOutput = false }: EngineOptions,
): Promise<{ output: string; partial: boolean }> {
  return new Promise((resolve, reject) => {
    const child = spawn(builtFile('heapsmith-trace'), args.map(String), {
      // Its tables are large and dense.
      env: { ...process.env, ...allocatorEnvironment('glibc-thp') },
      stdio: [typeof input === 'number' ? input : 'pipe', passOutput ? 'inherit' : 'pipe', 'pipe'],
    });
    const [output, complaint]: [Buffer[], Buffer[]] = [[], []];
    child.stdout?.on('data', (chunk: Buffer) => output.push(chunk));
    child.stderr?.on('data', (chunk: Buffer) => complaint.push(chunk));
    child.stdin?.on('error', () => {}).end(input);
    child.on('error', reject).on('close', (status, signal) => {
      // A reader such as `head` may leave early, which is no error.
      if (status === 0 || status === PARTIAL || (passOutput && signal === 'SIGPIPE')) {
        resolve({ output: Buffer.concat(output).toString(), partial: status === PARTIAL });
      } else {
        const why = Buffer.concat(complaint).toString().trim();
        reject(new HeapsmithError(`${subject}: ${why || `the analysis was stopped by ${signal}`}`));
      }
    });
  });
}

export async function askEngine<Answer>(
  args: readonly (string | number)[],
  options: EngineOptions,
): Promise<Answer> {
  return JSON.parse((await runEngine(args, options)).output) as Answer;
}
