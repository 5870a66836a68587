// The most stack that a library's functions can need, from its code and its tables for unwinding.

import { succeed } from './helpers.js';

const hex = (digits) => Number.parseInt(digits, 16);

/** For each function's start: the bytes that its frame has, return address included, from each address on. */
function framesOf(library) {
  const frames = new Map();
  let rows = [];
  for (const line of succeed(['readelf', '--debug-dump=frames-interp', library]).stdout.split('\n')) {
    const [, start] = /FDE.*pc=(\w+)\.\./.exec(line) ?? [];
    const [, from, register, bytes] = /^([\da-f]{16}) (\w+)\+(\d+)/.exec(line) ?? [];
    if (start || line.includes('CIE')) rows = [{ from: 0, bytes: 8 }];
    if (start) frames.set(hex(start), rows);
    // A frame that is measured from another register may have any size.
    if (from)
      rows.push({ from: hex(from), bytes: register === 'rsp' ? Number(bytes) : Number.POSITIVE_INFINITY });
  }
  return frames;
}

/** For each function's start: its name, its calls and jumps, and how far it reaches below the stack pointer. */
function functionsOf(library) {
  const functions = new Map();
  let current;
  for (const line of succeed(['objdump', '-dC', '--no-show-raw-insn', library]).stdout.split('\n')) {
    const [, start, name] = /^([\da-f]+) <(.*?)(?:@@Base)?>:$/.exec(line) ?? [];
    const [, at, verb, target] = /^\s*([\da-f]+):\s+(call|j\w+)\s+([\da-f]+) </.exec(line) ?? [];
    const [, below] = /-0x([\da-f]+)\(%rsp/.exec(line) ?? [];
    if (start) {
      current = { name, exits: [], below: 0 };
      functions.set(hex(start), current);
    }
    if (at) current.exits.push({ at: hex(at), isCall: verb === 'call', target: hex(target) });
    if (below) current.below = Math.max(current.below, hex(below));
  }
  return functions;
}

/**
 * For each of `entries`, its deepest chain of direct calls. Each function that calls itself counts once. `pointers`
 * has pairs of names: a function that ends in a call through a pointer, and where that leads.
 */
export function deepestCalls(library, entries, pointers) {
  const [frames, functions] = [framesOf(library), functionsOf(library)];
  const startOf = (wanted) => [...functions].find(([, { name }]) => name === wanted)[0];
  for (const [from, to] of pointers) {
    functions.get(startOf(from)).exits.push({ isCall: false, target: startOf(to) });
  }
  const known = new Map();
  const nothing = { bytes: 0, chain: [] };

  function deepest(start) {
    const { name, exits, below } = functions.get(start);
    if (known.has(start)) return known.get(start);
    known.set(start, nothing);
    const rows = frames.get(start) ?? [{ from: 0, bytes: 8 }];
    // A call through a pointer is to libc's `memset` or the like, which needs its return address.
    const own = Math.max(...rows.map(({ bytes }) => bytes)) + Math.max(below, 8);
    const ways = exits
      .filter(({ target }) => functions.has(target))
      .map(({ at, isCall, target }) => {
        const held = isCall ? rows.findLast(({ from }) => from <= at).bytes : 0;
        const rest = deepest(target);
        return { bytes: held + rest.bytes, chain: [`${held} ${name.slice(0, 100)}`, ...rest.chain] };
      });
    const [worst] = [{ bytes: own, chain: [`${own} ${name.slice(0, 100)}`] }, ...ways].sort(
      (a, b) => b.bytes - a.bytes,
    );
    known.set(start, worst);
    return worst;
  }

  return entries.map((entry) => deepest(startOf(entry)));
}
