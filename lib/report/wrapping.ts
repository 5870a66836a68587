// Text within a terminal's width.

import stringWidth from 'string-width';
import wrapAnsi from 'wrap-ansi';

/** Each line keeps its indent, and so do its continuations. */
export function wrapped(text: string, width: number): string {
  return text.replace(/^( *)(.+)$/gm, (line, indent: string, rest: string) =>
    stringWidth(line) <= width
      ? line
      : wrapAnsi(rest, Math.max(width - indent.length, 10), { hard: true }).replace(/^/gm, indent),
  );
}

/** A word of what `quoted` gives: bare text, quotes of either kind, and escapes. */
const WORD = /(?:'[^']*'|"[^"]*"|\\.|[^ ])+/gs;
/** For a space and a backslash. */
const MARGIN = 2;

/**
 * A command for a POSIX shell, with continuation lines between its words. A word that is longer than a line stays
 * whole, so that a path can be read, searched for and selected.
 */
export function wrappedCommand(command: string, width: number, indent: string): string {
  if (command.startsWith('#')) return indent + command;
  let text = indent;
  const fits = (more: string): boolean =>
    stringWidth(
      `${text.slice(text.lastIndexOf('\n') + 1)}${more.split('\n')[0]}`.replaceAll('\t', ' '.repeat(8)),
    ) <=
    width - MARGIN;
  for (const word of command.match(WORD) ?? []) {
    if (text !== indent) text += fits(` ${word}`) ? ' ' : ` \\\n${indent}  `;
    text += word;
  }
  return text;
}
