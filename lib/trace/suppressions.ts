// Known leaks, in LeakSanitizer's format.

import { HeapsmithError } from '../errors.js';
import { readUserText } from '../files.js';
import { MiB } from '../units.js';
import type { Code } from './names.js';

export interface Suppression {
  pattern: string;
  matches: (code: Code) => boolean;
}

const MOST_FILE_BYTES = MiB;

/** It may match anywhere, unless `^` or `$` ties it to an end. `*` is any text. */
function matcherOf(pattern: string): (text: string) => boolean {
  const pieces = pattern.replace(/^\^|\$$/g, '').split('*');
  const first = pattern.startsWith('^') ? (pieces.shift() ?? '') : '';
  if (pattern.endsWith('$') && pieces.length === 0) return (text) => text === first;
  const last = pattern.endsWith('$') ? (pieces.pop() ?? '') : '';
  return (text) => {
    let from = first.length;
    for (const piece of pieces) {
      const found = text.indexOf(piece, from);
      if (found < 0) return false;
      from = found + piece.length;
    }
    return text !== '' && text.startsWith(first) && text.endsWith(last) && from + last.length <= text.length;
  };
}

export function readSuppressions(path: string): Suppression[] {
  return readUserText(path, MOST_FILE_BYTES)
    .split(/\r\n?|\n/)
    .flatMap((raw, index) => {
      const line = raw.trim();
      if (line === '' || line.startsWith('#')) return [];
      const pattern = /^leak\s*:\s*(.+)$/is.exec(line)?.[1];
      if (!pattern)
        throw new HeapsmithError(
          `${path}, line ${index + 1}: expected "leak:" and a function, file or library, received ${JSON.stringify(line.slice(0, 60))}`,
        );
      const matches = matcherOf(pattern);
      return { pattern, matches: (code: Code) => [code.function, code.file, code.module].some(matches) };
    });
}
