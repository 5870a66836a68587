import { createHash } from 'node:crypto';
import { readFileSync, realpathSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import { MiB } from '../units.js';
import { readElf } from './elf.js';

/** Several times the largest allocator with its debug information. */
const MOST_BYTES = 128 * MiB;

/** The x86 code of a function that only returns a number: perhaps `endbr64` and a frame, `mov eax`, `ret`. */
const RETURNS_NUMBER = /^(?:f30f1efa)?(?:554889e5)?b8(\w{8})(?:5d)?c3/;

/** `mi_version` gives 209 for 2.0.9, 3010 for 3.0.10 and 30403 for 3.4.3. */
function mimallocVersion(code: Buffer): string | undefined {
  const number = RETURNS_NUMBER.exec(code.toString('hex'))?.[1];
  const digits = number ? String(Buffer.from(number, 'hex').readUInt32LE()) : '';
  const parts = /^(\d)(\d\d)(\d\d)$/.exec(digits) ?? /^(\d)(\d)(\d\d?)$/.exec(digits);
  return parts?.slice(1).map(Number).join('.');
}

/** Each is known by a symbol that it defines, and then holds its version as text. */
const IN_TEXT = [
  {
    name: 'jemalloc',
    symbol: 'mallctl',
    pattern: /(?<=\0)(\d+\.\d+\.\d+)(?:-0-g\w{40}|(-\d+-g\w{7})\w{33})\0/,
  },
  { name: 'gperftools', symbol: 'tc_version', pattern: /(?<=\0)gperftools (\d[\w.]{1,20})\0/ },
];

function statedVersion(path: string, bytes: Buffer): string | undefined {
  const elf = readElf(path);
  if (!elf?.x64) return undefined;
  const offset = elf.defines?.get('mi_version');
  const mimalloc = offset !== undefined && mimallocVersion(bytes.subarray(offset, offset + 16));
  if (mimalloc) return `mimalloc ${mimalloc}`;
  const known = IN_TEXT.find(({ symbol }) => elf.defines?.has(symbol));
  const parts = known?.pattern.exec(bytes.toString('latin1'));
  return known && parts ? `${known.name} ${parts.slice(1).join('')}` : undefined;
}

/**
 * The version of a library that came without one, read from its file; none of its code runs. Where it states
 * none, its real name and the start of its SHA-256 digest tell it from other builds.
 */
export function libraryVersion(path: string): string {
  const name = basename(realpathSync(path));
  if (statSync(path).size > MOST_BYTES) return name;
  const bytes = readFileSync(path);
  return (
    statedVersion(path, bytes) ??
    `${name} sha256:${createHash('sha256').update(bytes).digest('hex').slice(0, 8)}`
  );
}
