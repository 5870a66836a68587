// Makes a program from a seed. A change here gives every seed another program.

import { createHash } from 'node:crypto';
import { KiB, MiB } from '../../lib/units.js';
import {
  bytesOf,
  copiesOf,
  type Frame,
  LARGEST_BLOCK,
  MOST_BLOCKS,
  MOST_BYTES,
  PART_FIELDS,
  type Part,
  type Program,
  roundsOf,
} from './cliffs-program.js';

export interface Limits {
  /** About the processor time of a program, for `costNs`. */
  workMs: number;
  /** About the most that one part writes to its live blocks. */
  touchedBytes: number;
  longestPauseMs: number;
}

const SMALLEST_BLOCK = 8;

class Dice {
  #throws = 0;

  constructor(private readonly seed: number) {}

  /** From 0 to below 1. */
  next(): number {
    return (
      createHash('sha256')
        .update(`${this.seed} ${this.#throws++}`)
        .digest()
        .readUIntBE(0, 6) /
      2 ** 48
    );
  }

  chance(share: number): boolean {
    return this.next() < share;
  }

  /** A whole number. Each doubling is as likely as the next. */
  between(least: number, most: number): number {
    return Math.min(Math.floor(least * ((most + 1) / least) ** this.next()), Math.floor(most));
  }

  /** The `usual` one half of the time, and otherwise any. */
  pick<Name>(names: readonly Name[], usual?: Name): Name {
    return usual !== undefined && this.chance(0.5)
      ? usual
      : (names[Math.floor(this.next() * names.length)] as Name);
  }
}

const PAGE = 4 * KiB;

/** About the memory that writing to a block of `size` makes resident. */
function touchedIn(touch: Part['touch'], size: number): number {
  const written = { whole: size, half: size / 2, head: 0, tail: 6000, scattered: size / 16 }[touch];
  return Math.min(size, written + PAGE);
}

/** A rough time for making, writing and freeing a block, with a page fault for much of a large one. */
function costNs({ make, touch }: Part, size: number): number {
  const calls: Partial<Record<Part['make'], number>> = {
    doubling: Math.log2(size),
    creeping: Math.min(size / 16, 64) + 1,
    shrinking: 2,
  };
  const large = size >= 128 * KiB;
  return (calls[make] ?? 1) * (large ? 1000 : 30) + touchedIn(touch, size) * (large ? 0.4 : 0.1);
}

function drawPart(dice: Dice, frame: Frame, shares: number, limits: Limits): Part {
  const owner = frame.threads > 1 ? dice.pick(PART_FIELDS.owner.options, 'each') : 'one';
  const copies = copiesOf(frame, owner);
  const rounds = roundsOf(frame, shares);
  const room = MOST_BYTES / shares / copies;
  const kind = {
    make: dice.pick(PART_FIELDS.make.options, 'malloc'),
    touch: dice.pick(PART_FIELDS.touch.options, 'whole'),
    read: dice.pick(PART_FIELDS.read.options, 'along'),
    life: dice.pick(PART_FIELDS.life.options),
    owner,
  };
  // Half of the parts are of the sizes that programs use most.
  const drawn = dice.between(SMALLEST_BLOCK, dice.chance(0.5) ? MiB : 2 * LARGEST_BLOCK);
  const most = Math.min(dice.chance(0.3) ? 2 ** Math.round(Math.log2(drawn)) : drawn, LARGEST_BLOCK);
  const least = dice.chance(0.4) ? most : Math.max(Math.floor(most / dice.between(2, 64)), SMALLEST_BLOCK);
  let part: Part = {
    ...kind,
    least,
    most,
    sizes: least < most && dice.chance(0.2) ? 'drifting' : 'mixed',
    count: 1,
    steps: 1,
  };
  if (bytesOf(part, rounds) > room) return drawPart(dice, frame, shares, limits);

  const typical = part.sizes === 'drifting' ? least : (most - least) / Math.log(most / least) || most;
  const touched = dice.between(limits.touchedBytes / 1024, limits.touchedBytes) / copies;
  const affordable = (limits.workMs * 1e6) / shares / copies / costNs(part, typical);
  const count = Math.min(
    touched / touchedIn(part.touch, typical),
    affordable / (part.life === 'kept' ? 1 : rounds),
    MOST_BLOCKS / copies,
  );
  part = {
    ...part,
    count: Math.max(Math.floor(count), 1),
    steps: Math.max(Math.floor(affordable / rounds), 1),
  };
  while (bytesOf(part, rounds) > room) part = { ...part, count: Math.floor(part.count * 0.75) };
  // Even one block in a round may be too much.
  const tooDear =
    costNs(part, part.sizes === 'drifting' ? most / 2 : typical) * rounds * copies > 8 * limits.workMs * 1e6;
  return tooDear ? drawPart(dice, frame, shares, limits) : part;
}

function isUnlike(a: Part, b: Part): boolean {
  const nearInSize = Math.abs(Math.log2(a.most / b.most)) < 2;
  return !nearInSize || a.make !== b.make || a.touch !== b.touch || a.life !== b.life;
}

export function programFrom(seed: number, limits: Limits): Program {
  const dice = new Dice(seed);
  const pause = dice.chance(0.25) ? dice.between(1, limits.longestPauseMs) : 0;
  const shares = dice.pick([2, 3]);
  const frame: Frame = {
    rounds: dice.between(shares + 1, pause > 100 ? 5 : 24),
    pause,
    threads: dice.chance(0.35) ? dice.between(2, 32) : 1,
    workers: dice.chance(0.15) ? dice.between(2, 16) : 0,
    mixing: dice.chance(0.25) ? 'phases' : 'together',
  };
  // A preforking server's workers have few threads.
  frame.threads = frame.workers > 0 ? Math.min(frame.threads, 4) : frame.threads;
  const parts: Part[] = [];
  while (parts.length < shares) {
    const part = drawPart(dice, frame, shares, limits);
    if (parts.every((other) => isUnlike(other, part))) parts.push(part);
  }
  return { ...frame, parts };
}
