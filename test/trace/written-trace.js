// Traces written from a script, so that their clock, RSS and samples are the same in every run.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { profile } from '../../lib/index.js';
import { scratch } from '../support/helpers.js';

const [MALLOC, FREE, IN_BYTES] = [1, 7, 0x80];
const NOTES = { thread: 0, stack: 1, defineStack: 3, reading: 8, setting: 10, end: 15 };
const FATES = { usual: 0, replaced: 1, outOfRoom: 2, unrecorded: 5 };

/** SplitMix, in 32 bits. */
function seeded(seed) {
  let state = seed;
  return () => {
    state = (state + 0x9e3779b9) | 0;
    let bits = Math.imul(state ^ (state >>> 16), 0x21f0aaad);
    bits = Math.imul(bits ^ (bits >>> 15), 0x735a2d97);
    return ((bits ^ (bits >>> 15)) >>> 0) / 2 ** 32;
  };
}

/** The name that a profile gives to frame `number`, which is in no module. */
export const frameName = (number) => `0x${(0x1000 * number - 1).toString(16)}`;

/** Runs `play`, which gets the calls of a program, and gives the file. A stack is frame numbers, innermost first. */
export function writtenTrace(play, { sample = 0, seed = 1, fate = 'usual', ends = true } = {}) {
  const [bytes, stacks, random] = [[], new Map(), seeded(seed)];
  let [newest, register] = [0, 0];
  const put = (...numbers) => {
    for (let number of numbers) {
      for (; number >= 128; number = Math.floor(number / 128)) bytes.push((number % 128) + 128);
      bytes.push(number);
    }
  };
  const note = (name, ...numbers) => {
    bytes.push(15 + 16 * NOTES[name]);
    put(...numbers);
  };
  const define = (name, ...numbers) => note(name, numbers.length, ...numbers, 0, 0);
  const event = (kind, address, ...numbers) => {
    bytes.push(kind + IN_BYTES);
    put(address >= register ? 2 * (address - register) : 2 * (register - address) - 1, ...numbers);
    register = address;
  };
  define('setting', sample, 0);
  play({
    /** Gives 0 for a block that sampling passes over. */
    malloc(size, stack = [1], thread = 0) {
      if (sample && random() >= -Math.expm1(-(size + 1) / sample)) return 0;
      if (!stacks.has(stack.join())) {
        stacks.set(stack.join(), stacks.size + 1);
        define('defineStack', ...stack.map((number) => 0x1000 * number));
      }
      note('thread', thread);
      note('stack', stacks.get(stack.join()));
      newest += 16;
      event(MALLOC, newest, size);
      return newest;
    },
    free: (block) => block && event(FREE, block),
    reading: (seconds, rssBytes) =>
      define('reading', Math.round(1e6 * seconds), Math.round(rssBytes / 1024), 0),
  });
  // A process that is killed leaves zeroes.
  ends && fate === 'usual' ? note('end') : bytes.push(0);
  const header = Buffer.alloc(32);
  header.write('HEAPSMTR');
  header.writeUInt32LE(2, 8);
  header.writeUInt32LE(FATES[fate], 12);
  const file = join(scratch(), 'trace');
  writeFileSync(file, Buffer.concat([header, Buffer.from(bytes)]));
  return file;
}

/** Writes a trace's profile as `profile --json` does, after `edit` has seen it. */
export async function storedProfile(trace, options = {}, edit = () => {}) {
  const [file, result] = [join(scratch(), 'profile.json'), await profile(trace, options)];
  edit(result);
  writeFileSync(file, JSON.stringify(result));
  return file;
}
