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
  /** A course is in pairs: the events and changes of mappings so far, and the bytes. */
  mappings: [stack: number, peakBytes: number, lastBytes: number, ...course: number[]][];
  mappingChanges: number;
  /** What defines `malloc` ahead of the recorder, and its path. */
  bypass: number;
  ahead: string;
  /** Empty before version 3. The last three are of the trace that a forked process was writing until then. */
  start: [
    microseconds?: number,
    scriptFrames?: number,
    parent?: number,
    parentStart?: number,
    parentEvents?: number,
  ];
  /** The part of the run that a bounded trace no longer has. */
  droppedMicroseconds: number;
  /** In threes: twice a stack, plus 1 for its mappings; its pages; and those that were resident. */
  look: number[];
  lookedAt: Reading;
}

/** Node 0 is the root, and a node comes after its parent. */
export interface CallTree {
  /** Start, end, bias, the file's size and its time; its path and its build ID. */
  modules: Definition[];
  /** A module from 1, or 0 for none, and an address. */
  frames: [number, number][];
  /** A frame that is in no module, and the name that its runtime gave it. */
  generated: Definition[];
  parents: Uint32Array;
  frameOfNode: Uint32Array;
  /** Empty where each stack is the node of the same number. */
  nodeOfStack: Uint32Array;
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
  /** Text, bytes or a descriptor. */
  input?: string | Buffer | number;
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

/** The engine writes the long lists of a tree in base 64. */
function withLists(survey: Survey): Survey {
  for (const name of ['parents', 'frameOfNode', 'nodeOfStack'] as const) {
    const bytes = Buffer.from(String(survey.tree[name]), 'base64');
    survey.tree[name] = new Uint32Array(bytes.buffer, bytes.byteOffset, bytes.length / 4);
  }
  return survey;
}

export async function surveyOf(path: string, subject: string): Promise<Survey> {
  return withLists(await askEngine<Survey>(['survey', path], { subject }));
}

/** Surveys with no stacks. */
export async function outlinesOf(paths: readonly string[], subject: string): Promise<Survey[]> {
  return (await askEngine<Survey[]>(['outline', ...paths], { subject })).map(withLists);
}

/** What `profile` groups by: the engine's `Grouping`, without the entries for none. */
export interface Groups {
  tables: ArrayLike<number>[];
  moments: readonly number[];
  marks: readonly number[];
  everyStack: boolean;
}

export function askForProfile(
  { name, path, survey }: { name: string; path: string; survey: Survey },
  { tables, moments, marks, everyStack }: Groups,
): Promise<RawProfile> {
  const lists = [
    ...tables.map((table) => new Uint32Array(table)),
    ...[moments, marks].map((events) => BigUint64Array.from(events, BigInt)),
  ];
  const input = Buffer.concat([
    ...lists.flatMap((list) => [Buffer.from(`${list.length}\n`), Buffer.from(list.buffer)]),
    Buffer.from(`${survey.sampleBytes} ${survey.cleanUp} ${Number(everyStack)}\n`),
  ]);
  return askEngine<RawProfile>(['profile', path, survey.events], { subject: name, input });
}

export async function askEngine<Answer>(
  args: readonly (string | number)[],
  options: EngineOptions,
): Promise<Answer> {
  return JSON.parse((await runEngine(args, options)).output) as Answer;
}
