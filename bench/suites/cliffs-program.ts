// A made-up program: its fields, its text, and the arguments of bench/workloads/cliffs/main.cpp.

import { sum } from 'simple-statistics';
import { invalid, UsageError } from '../../lib/errors.js';
import { checked, wholeBetween } from '../../lib/options.js';
import { formatSize, GiB, MiB } from '../../lib/units.js';
import * as z from '../../lib/zod.js';

export const LARGEST_BLOCK = GiB;
/** That a program has asked for at any one time, in all its processes. */
export const MOST_BYTES = 2 * GiB;
export const MOST_BLOCKS = 2_000_000;

const oneOf = <const Name extends string>(...names: [Name, ...Name[]]) =>
  z.enum(names, `one of ${names.join(', ')}`);

/** In the order of the arguments. */
export const PART_FIELDS = {
  /** The last three are by `realloc`: twice the size each time, 64 equal steps, and down from 16 times the size. */
  make: oneOf('malloc', 'calloc', 'aligned', 'doubling', 'creeping', 'shrinking'),
  least: wholeBetween(1, LARGEST_BLOCK),
  most: wholeBetween(1, LARGEST_BLOCK),
  /** Each round has all sizes, or a band of them that moves up. */
  sizes: oneOf('mixed', 'drifting'),
  /** What is written: all, the first half, the first 256 B, the last 6,000 B, or 256 B in each 64 KiB. */
  touch: oneOf('whole', 'half', 'head', 'tail', 'scattered'),
  /** Once in a round: block by block, row by row through 64 blocks, or at random. */
  read: oneOf('along', 'across', 'shuffled'),
  /** A batch is freed at the end of its round, perhaps but for a few survivors. The last two replace blocks. */
  life: oneOf('kept', 'batch', 'survivors', 'queue', 'random'),
  /** Each thread may have `count` blocks, and pass them on at the end of a round; or one hands them to another. */
  owner: oneOf('one', 'each', 'passed', 'handed'),
  count: wholeBetween(1, MOST_BLOCKS),
  /** The replacements in a round. */
  steps: wholeBetween(1, 100_000_000),
};

const PROGRAM_FIELDS = {
  rounds: wholeBetween(2, 100),
  /** Between rounds, in milliseconds. */
  pause: wholeBetween(0, 5000),
  threads: wholeBetween(1, 256),
  /** Processes that are forked after the first round, and each make the others. */
  workers: wholeBetween(0, 64),
  /** The parts' calls are spread among each other, or each part has a round in turn. */
  mixing: oneOf('together', 'phases'),
};

type Fields = Record<string, z.ZodType>;
type ValuesOf<Shape extends Fields> = { [Name in keyof Shape]: z.infer<Shape[Name]> };

export type Part = ValuesOf<typeof PART_FIELDS>;
export type Frame = ValuesOf<typeof PROGRAM_FIELDS>;
export type Program = Frame & { parts: Part[] };

const MOST_PARTS = 4;

function entriesOf({ parts, ...frame }: Program): [string, unknown][][] {
  const inOrder = (shape: Fields, values: Record<string, unknown>): [string, unknown][] =>
    Object.keys(shape).map((name) => [name, values[name]]);
  return [inOrder(PROGRAM_FIELDS, frame), ...parts.map((part) => inOrder(PART_FIELDS, part))];
}

export function argumentsOf(program: Program): string[] {
  return entriesOf(program).flatMap((entries) => entries.map(([, value]) => String(value)));
}

/** One word, which needs no quotes in a shell. */
export function textOf(program: Program): string {
  return entriesOf(program)
    .map((entries) => entries.map((entry) => entry.join('=')).join(','))
    .join('/');
}

/** How many times a part's blocks exist at once. */
export function copiesOf({ threads, workers }: Frame, owner: Part['owner']): number {
  return (owner === 'each' || owner === 'passed' ? threads : 1) * (workers + 1);
}

/** The most that one copy of a part has asked for at once. A `realloc` may hold a block twice. */
export function bytesOf({ make, least, most, sizes, life, count }: Part, rounds: number): number {
  // Drifting blocks grow fewer as they grow larger, unless the earlier ones stay.
  const level = count * least * (most / least) ** (1 / rounds) + most;
  const held = sizes === 'drifting' && life !== 'kept' && life !== 'survivors' ? level : count * most;
  const resizing: Partial<Record<Part['make'], number>> = {
    doubling: most,
    creeping: most,
    shrinking: 16 * MiB,
  };
  return Math.min(held, count * most) + (resizing[make] ?? 0);
}

/** The fewest that any of so many parts has. */
export function roundsOf({ rounds, mixing }: Frame, parts: number): number {
  return mixing === 'phases' ? Math.max(Math.floor(rounds / parts), 1) : rounds;
}

export function askedBytes(program: Program): number {
  const rounds = roundsOf(program, program.parts.length);
  return sum(program.parts.map((part) => copiesOf(program, part.owner) * bytesOf(part, rounds)));
}

function parseFields<Shape extends Fields>(shape: Shape, text: string): ValuesOf<Shape> {
  const pairs = text.split(',').map((pair) => pair.split('=').map((word) => word.trim()) as [string, string]);
  const given = new Map(pairs);
  const unknown = [...given.keys()].find((name) => !Object.hasOwn(shape, name));
  if (unknown !== undefined)
    throw invalid('field of a program', `one of ${Object.keys(shape).join(', ')}`, unknown);
  const amiss = Object.keys(shape).find((name) => pairs.filter(([each]) => each === name).length !== 1);
  if (amiss !== undefined)
    throw new UsageError(
      `${amiss} is ${given.has(amiss) ? 'repeated' : 'missing'} in ${text}. Give each of ${Object.keys(shape).join(', ')} once`,
    );
  const typed = (word: string | undefined): unknown => (/^\d+$/.test(word ?? '') ? Number(word) : word);
  return Object.fromEntries(
    Object.entries(shape).map(([name, schema]) => [name, checked(name, schema, typed(given.get(name)))]),
  ) as ValuesOf<Shape>;
}

/** The reverse of `textOf`. */
export function parseProgram(text: string): Program {
  const [frame = '', ...parts] = text.toLowerCase().split('/');
  if (parts.length < 1 || parts.length > MOST_PARTS)
    throw invalid(
      'program',
      `its own fields and 1 to ${MOST_PARTS} parts, with / between them, as a report gives it. For seed-N, use --seed N --programs 1`,
      text,
    );
  const program = {
    ...parseFields(PROGRAM_FIELDS, frame),
    parts: parts.map((part) => parseFields(PART_FIELDS, part)),
  };
  const reversed = program.parts.find(({ least, most }) => least > most);
  if (reversed)
    throw invalid('most', `${reversed.least} or more, since that is the part's least`, reversed.most);
  if (askedBytes(program) > MOST_BYTES) {
    throw new UsageError(
      `the program may ask for ${formatSize(askedBytes(program))}, and the limit is ${formatSize(MOST_BYTES)}. Lower a count or a size`,
    );
  }
  return program;
}
