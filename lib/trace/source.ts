import {
  closeSync,
  createReadStream,
  createWriteStream,
  existsSync,
  openSync,
  readdirSync,
  statSync,
} from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { HeapsmithError, invalid, messageOf } from '../errors.js';
import { encodingOf, inScratch, readIfPresent } from '../files.js';
import { formatNumber, formatSeconds } from '../units.js';
import { runEngine, type Survey, surveyOf } from './engine.js';
import { copyWithTail, readTail, type Tail } from './tail.js';
import { bypassOf, FATE, FILTERED, firstBytes, lastByte, MAGIC, UNRECORDED } from './trace-head.js';
import { type Damage, isPacked, unpack } from './unpacking.js';

/** The text formats are in the order of `TextFormat`. */
export const TRACE_FORMATS = ['memtrace', 'ops', 'lockops', 'layer', 'trace'] as const;
export type TraceFormat = (typeof TRACE_FORMATS)[number];

/** A user's file as a binary trace. */
export interface Source {
  /** As the user gave it. */
  name: string;
  path: string;
  format: TraceFormat;
  survey: Survey;
  warnings: string[];
  /** It is damaged or cut short, its recording stopped early, or the recorder was bypassed. */
  lostEvents: boolean;
  /** What kept the program's calls from the recorder, with the remedy. If some got through, it is among the warnings too. */
  bypass: string | undefined;
  /** Its process is still writing it. */
  running: boolean;
}

/** A user's file in a form that the engine reads. */
export interface Opened extends Pick<Source, 'name' | 'path' | 'format'> {
  /** The file itself, whatever becomes of its name. */
  held: string;
  tail: Tail | undefined;
  /** Of a packed one. */
  damage: Damage | undefined;
  close: () => void;
}

export function findFormat(what: string, name: unknown, known: readonly TraceFormat[]): TraceFormat {
  const format = known.find((each) => each === String(name).trim().toLowerCase());
  if (!format) throw invalid(what, `one of ${known.join(', ')}`, name);
  return format;
}

function guessFormat(name: string, head: Buffer): TraceFormat {
  if (head.length === 0)
    throw new HeapsmithError(
      `${name} is empty. If it was a trace, something has cut it, perhaps log rotation; keep traces out of that, and make another with \`heapsmith record\``,
    );
  if (head.toString('latin1').startsWith(MAGIC)) return 'trace';
  const lines = new TextDecoder(encodingOf(head)).decode(head).split(/[\r\n]+/);
  const first = lines.map((line) => line.trim()).find((line) => !/^($|#|==)/.test(line)) ?? '';
  if (first.startsWith('>>>')) return 'memtrace';
  if (/^(heapsmith-layer-trace|malloc|resize|free)\s/i.test(first)) return 'layer';
  if (/^\d\w*\s+[a-z]\s/i.test(first))
    return basename(name).includes('lockops') || lines.some((line) => /^\s*\w+\s+u\s/i.test(line))
      ? 'lockops'
      : 'ops';
  throw new HeapsmithError(
    `${name} is not a trace. Make one with \`heapsmith record\`, or name a text format with --from`,
  );
}

/** The engine reads a trace more than once, and text as UTF-8. */
async function plainFile(name: string, stem: string): Promise<[path: string, head: Buffer]> {
  try {
    let path = resolve(name);
    if (name === '-' || !statSync(name).isFile()) {
      if (name !== '-' && statSync(name).isCharacterDevice()) throw new Error('it is a device');
      path = `${stem}.piped`;
      await pipeline(name === '-' ? process.stdin : createReadStream(name), createWriteStream(path));
    }
    const head = firstBytes(path, 65536);
    if (encodingOf(head) === 'utf-8') return [path, head];
    const decoder = new TextDecoder(encodingOf(head));
    const decode = async function* (chunks: AsyncIterable<Buffer>): AsyncIterable<string> {
      for await (const chunk of chunks) yield decoder.decode(chunk, { stream: true });
    };
    if (/^[\s#=>\w]{2}/.test(new TextDecoder(encodingOf(head)).decode(head)))
      await pipeline(createReadStream(path), decode, createWriteStream(`${stem}.decoded`));
    else return [path, head];
    return [`${stem}.decoded`, head];
  } catch (error) {
    throw new HeapsmithError(`cannot read ${name}: ${messageOf(error)}`);
  }
}

/** Whether a process has the trace's tail mapped or the trace open, as the recorder does until its end. */
function isRecording(process: number, file: string, tail: Tail | undefined): boolean {
  try {
    const { dev, ino } = statSync(file);
    // An earlier release's recorder maps the trace itself.
    const mapped = (tail && statSync(tail.file, { throwIfNoEntry: false })?.ino) ?? ino;
    return (
      readIfPresent(`/proc/${process}/maps`)?.match(new RegExp(` rw-s \\S+ \\S+ ${mapped} `)) != null ||
      readdirSync(`/proc/${process}/fd`).some((number) => {
        const status = statSync(`/proc/${process}/fd/${number}`, { throwIfNoEntry: false });
        return status?.dev === dev && status.ino === ino;
      })
    );
  } catch {
    return false;
  }
}

function warningsOf(
  name: string,
  format: TraceFormat,
  { ending, events, endOffset, fate, process }: Survey,
  running: boolean,
  cut: boolean,
): string[] {
  if (ending === 'complete') {
    return fate === FATE.replaced
      ? [
          `the process of ${name} went on to run another program, whose trace has a name that ends in .${process} or .${process}.N`,
        ]
      : [];
  }
  if (running && ending === 'incomplete')
    return [
      `process ${process} is still running, so "leaked" means live now. Using the ${formatNumber(events)} events so far`,
    ];
  const fault =
    (ending === 'damaged' && `is damaged at byte ${endOffset}`) ||
    (format !== 'trace' && 'is incomplete: it ends inside its last line') ||
    (fate === FATE.outOfRoom && 'is incomplete: there was no more room for it, and the program went on') ||
    (fate === FATE.stopped &&
      'is incomplete: something else cut the file, or its process could no longer open it, and the program went on') ||
    (fate === FATE.filtered && `is incomplete, because ${FILTERED}`) ||
    (fate === FATE.unrecorded && `is incomplete, because its process ${UNRECORDED}`) ||
    (cut && `is incomplete: the file was cut short, or copied without its .${basename(name)}.tail`) ||
    'is incomplete: its process was killed or left by _exit, as shells do, which loses no event; or it went on to a program that is not recorded, such as a static one';
  return [`${name} ${fault}. Using its ${formatNumber(events)} whole events`];
}

async function joinTail(path: string, trace: string, tail: Tail, name: string): Promise<void> {
  await copyWithTail(trace, tail, path).catch((error: unknown) => {
    throw new HeapsmithError(`cannot copy ${name} (${messageOf(error)}); set TMPDIR to a place with room`);
  });
}

/** `-` is stdin. Its files have names that start with `stem`. */
export async function openTrace(name: string, from: string | undefined, stem: string): Promise<Opened> {
  if (typeof name !== 'string') throw invalid('trace', 'a file name', name);
  const chosen = from === undefined ? undefined : findFormat('from', from, TRACE_FORMATS);
  const [original, head] = await plainFile(name, stem);
  const format = chosen ?? guessFormat(name, head);
  // The recorder, or `record`, may put another file in this one's place at any moment.
  const descriptor = openSync(original, 'r');
  try {
    const held = [`/proc/${process.pid}/fd/${descriptor}`].find(existsSync) ?? original;
    const packed = format === 'trace' && isPacked(held);
    const tail = format === 'trace' && !packed ? readTail(held) : undefined;
    const path = format === 'trace' && !packed && !tail ? held : stem;
    if (tail) await joinTail(path, held, tail, name);
    const damage = packed ? await unpack(held, path, name) : undefined;
    if (format !== 'trace')
      await runEngine(['import', held, TRACE_FORMATS.indexOf(format), path], { subject: name });
    return { name, path, format, held, tail, damage, close: () => closeSync(descriptor) };
  } catch (error) {
    closeSync(descriptor);
    throw error;
  }
}

export function sourceOf({ name, path, format, held, tail, damage }: Opened, survey: Survey): Source {
  if (typeof damage === 'number' && survey.ending !== 'complete')
    Object.assign(survey, { ending: 'damaged', endOffset: damage });
  const running =
    survey.ending === 'incomplete' && survey.fate === FATE.usual && isRecording(survey.process, held, tail);
  // A process that was killed leaves zeroes after its last event.
  const cut =
    damage !== undefined ? damage === 'cut' : survey.endOffset >= statSync(path).size || lastByte(path) !== 0;
  const bypass = bypassOf(survey.bypass, survey.ahead);
  const lostEvents =
    survey.ending === 'damaged' ||
    survey.fate >= FATE.outOfRoom ||
    (survey.ending !== 'complete' && cut) ||
    bypass !== undefined;
  const dropped = `${name} met its bound, so it lacks the first ${formatSeconds(survey.droppedMicroseconds / 1e6)} of its run. What is live is whole; the blocks from before then count as its first allocations, and the other figures are of the rest`;
  const warnings = [
    ...(bypass && survey.events > 0 ? [`in ${name}, ${bypass}`] : []),
    ...warningsOf(name, format, survey, running, cut),
    ...(survey.droppedMicroseconds > 0 ? [dropped] : []),
  ];
  return { name, path, format, survey, warnings, lostEvents, bypass, running };
}

/** Opens a trace in any format for the length of `work`, which also gets a directory for itself. */
export function withSource<Value>(
  name: string,
  from: string | undefined,
  work: (source: Source, scratch: string) => Promise<Value>,
): Promise<Value> {
  return inScratch(async (scratch) => {
    const opened = await openTrace(name, from, join(scratch, 'imported'));
    try {
      return await work(sourceOf(opened, await surveyOf(opened.path, name)), scratch);
    } finally {
      opened.close();
    }
  });
}

export function commandOf({ command }: Pick<Survey, 'command'>): string {
  return command.replace(/\0$/, '').replaceAll('\0', ' ');
}
