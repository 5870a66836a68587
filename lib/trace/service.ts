// The traces of a service's processes, woven into one. See native/trace/service/weaver.hpp.

import { availableParallelism } from 'node:os';
import { join } from 'node:path';
import { HeapsmithError, UsageError } from '../errors.js';
import { inScratch } from '../files.js';
import { formatCount, formatSize } from '../units.js';
import { askEngine, outlinesOf, surveyOf } from './engine.js';
import { firstNameOf } from './other-traces.js';
import type { Process } from './profile-result.js';
import type { ServiceOptions } from './service-traces.js';
import { grouped } from './sites.js';
import { commandOf, type Opened, openTrace, type Source, sourceOf } from './source.js';
import { FATE, headOf } from './trace-head.js';

export interface Service extends Source {
  /** Each is the thread of that number. */
  processes: Process[];
  /** As the processes recorded them. */
  events: number;
  threads: number;
}

interface Member extends Source {
  recording: bigint | undefined;
}

/** The engine takes this many names at a time. */
const MOST_OUTLINED = 256;
const [MOST_WARNINGS, MOST_LISTED, MOST_COMMAND] = [3, 5, 50];
/** The engine's `Exit`. */
const [STAY, LEAK, GO] = [0, 1, 2];

async function openAll(
  files: readonly string[],
  from: string | undefined,
  scratch: string,
  opened: Opened[],
): Promise<void> {
  const waiting = files.entries();
  const work = async (): Promise<void> => {
    for (const [index, file] of waiting)
      opened[index] = await openTrace(file, from, join(scratch, `${index}`));
  };
  for (const outcome of await Promise.allSettled(Array.from({ length: availableParallelism() }, work)))
    if (outcome.status === 'rejected') throw outcome.reason;
}

async function membersOf(opened: readonly Opened[]): Promise<Member[]> {
  const members: Member[] = [];
  while (members.length < opened.length) {
    const some = opened.slice(members.length, members.length + MOST_OUTLINED);
    const paths = some.map(({ path }) => path);
    // Only one by one does an error name its file.
    const outlines = await outlinesOf(paths, some[0]?.name ?? '').catch(async (error: unknown) => {
      for (const { path, name } of some) await outlinesOf([path], name);
      throw error;
    });
    for (const [index, outline] of outlines.entries()) {
      const each = some[index] as Opened;
      members.push({ ...sourceOf(each, outline), recording: headOf(each.path)?.recording });
    }
  }
  return members;
}

function chosenBy(wanted: ServiceOptions['process'], members: Member[]): Member[] {
  const matches = ({ survey }: Member, word: string | number): boolean =>
    /^\s*\d+\s*$/.test(`${word}`)
      ? survey.process === Number(word)
      : commandOf(survey).toLowerCase().includes(`${word}`.toLowerCase());
  const inVain = wanted?.find((word) => !members.some((member) => matches(member, word)));
  if (inVain === undefined)
    return members.filter((member) => wanted?.some((word) => matches(member, word)) ?? true);
  const listed = members
    .slice(0, MOST_LISTED)
    .map(({ survey }) => `${survey.process} (${commandOf(survey).slice(0, MOST_COMMAND)})`);
  throw new UsageError(
    `--process ${inVain}: no process has that ID, or that in its command. They are ${listed.join(', ')}${members.length > MOST_LISTED ? ` and ${members.length - MOST_LISTED} more` : ''}`,
  );
}

function checkAlike([first, ...others]: readonly Member[]): void {
  const kindOf = ({ survey: { snapshot, sampleBytes } }: Member): string =>
    `${snapshot.length > 0 ? 'a snapshot' : 'a trace'} ${sampleBytes > 0 ? `sampled at ${formatSize(sampleBytes)}` : 'of every call'}`;
  const other =
    first &&
    others.find(
      (each) => kindOf(each) !== kindOf(first) || each.survey.sampleBytes !== first.survey.sampleBytes,
    );
  if (first && other)
    throw new HeapsmithError(
      `${first.name} is ${kindOf(first)} and ${other.name} is ${kindOf(other)}, so they cannot be summed; give those of one kind`,
    );
}

const startOf = ({ survey }: Member): number => survey.start[0] ?? 0;
const birthOf = (member: Member): number => startOf(member) - member.survey.droppedMicroseconds;

/** Requires the order of birth. Separate recordings count as if they had started together. */
function planOf(members: readonly Member[]): string {
  const origins = new Map<bigint | undefined, number>();
  for (const member of members.filter(startOf))
    origins.set(member.recording, Math.min(origins.get(member.recording) ?? Infinity, startOf(member)));
  const starts = members.map((member) => Math.max(startOf(member) - (origins.get(member.recording) ?? 0), 0));
  const ends = members.map(({ survey }, index) => (starts[index] ?? 0) + (survey.readings.at(-1)?.[1] ?? 0));
  const now = ends.reduce((a, b) => Math.max(a, b)) + 1;
  const latest = new Map<number | undefined, number>();
  const lines = members.map(({ survey, path, running, lostEvents }, index) => {
    const [, , parentId, parentStart, parentEvents = 0] = survey.start;
    const parent = parentId ? (latest.get(parentId) ?? -1) : -1;
    latest.set(survey.process, index);
    const isSameTrace = members[parent]?.survey.start[0] === parentStart;
    const stays = running || lostEvents || survey.readings.length === 0;
    const exit = stays ? STAY : (survey.fate === FATE.replaced && GO) || LEAK;
    const numbers = [
      starts[index],
      running ? now : ends[index],
      exit,
      parent + 1,
      isSameTrace ? parentEvents : 0,
    ];
    return `${numbers.join(' ')} ${path}\0`;
  });
  return `${members.length}\n${lines.join('')}`;
}

/** Workers leave by `_exit` and launchers by `exec`, and neither is news. */
function warningsOf(members: readonly Member[]): string[] {
  const running = members.filter((member) => member.running).length;
  const mixed = [...grouped(members, ({ name, survey }) => firstNameOf(name, survey))].find(
    ([, each]) => new Set(each.map(({ recording }) => recording)).size > 1,
  );
  const others = members
    .filter(({ lostEvents, survey }) => lostEvents || survey.droppedMicroseconds > 0)
    .flatMap(({ warnings }) => warnings);
  return [
    ...(running > 0
      ? [`${running} of the processes still ${running > 1 ? 'run' : 'runs'}, so "leaked" means live now`]
      : []),
    ...(mixed
      ? [
          `the traces named after ${mixed[0]} are of more than one recording; for the last alone, give that file and --tree`,
        ]
      : []),
    ...others.slice(0, MOST_WARNINGS),
    ...(others.length > MOST_WARNINGS
      ? [`and ${formatCount(others.length - MOST_WARNINGS, 'more warning')} of that kind`]
      : []),
  ];
}

async function woven(name: string, members: Member[], path: string): Promise<Service> {
  const [first] = members.sort((a, b) => birthOf(a) - birthOf(b)) as [Member];
  const figures = await askEngine<number[][]>(['weave', path], { subject: name, input: planOf(members) });
  const total = (of: (member: Member) => number): number => members.reduce((sum, each) => sum + of(each), 0);
  const last = members.findLast(({ survey }) => survey.process === first.survey.process) ?? first;
  const survey = Object.assign(await surveyOf(path, name), {
    command: last.survey.command,
    ending: last.survey.ending,
    fate: members.find(({ survey }) => survey.fate >= FATE.outOfRoom)?.survey.fate ?? FATE.usual,
    droppedMicroseconds: members.reduce((most, { survey }) => Math.max(most, survey.droppedMicroseconds), 0),
    start: [0, total(({ survey }) => survey.start[1] ?? 0)],
  });
  return {
    ...{ name, path, survey, format: 'trace', warnings: warningsOf(members) },
    lostEvents: members.some(({ lostEvents }) => lostEvents),
    running: members.some(({ running }) => running),
    bypass: members.find(({ bypass }) => bypass)?.bypass,
    events: total(({ survey }) => survey.events),
    threads: total(({ survey }) => survey.eventsOfThread.length),
    processes: members.map(({ name: trace, survey }, index) => {
      const [allocations = 0, bytesAllocated = 0, peakBytes = 0, lastBytes = 0] = figures[index] ?? [];
      const command = commandOf(survey).trimEnd();
      return { pid: survey.process, command, trace, allocations, bytesAllocated, peakBytes, lastBytes };
    }),
  };
}

/** Opens them as one trace, for the length of `work`. */
export function withService<Value>(
  name: string,
  files: readonly string[],
  { from, process }: ServiceOptions & { from?: string | undefined },
  work: (service: Service) => Promise<Value>,
): Promise<Value> {
  return inScratch(async (scratch) => {
    const opened: Opened[] = [];
    let service: Service;
    try {
      await openAll(files, from, scratch, opened);
      const members = chosenBy(process, await membersOf(opened));
      checkAlike(members);
      service = await woven(name, members, join(scratch, 'woven'));
    } finally {
      for (const each of Object.values(opened)) each.close();
    }
    return work(service);
  });
}
