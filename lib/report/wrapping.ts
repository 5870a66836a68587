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
const PIECE = /'[^']*'|"[^"]*"|\\.|./gsu;
/** For a closing quote, a space and a backslash. */
const MARGIN = 3;

/** A command for a POSIX shell, with continuation lines that change none of its words. */
export function wrappedCommand(command: string, width: number, indent: string): string {
  let text = indent;
  const fits = (more: string): boolean =>
    stringWidth(
      `${text.slice(text.lastIndexOf('\n') + 1)}${more.split('\n')[0]}`.replaceAll('\t', ' '.repeat(8)),
    ) <=
    width - MARGIN;
  // Within a word, a continuation cannot be indented.
  const add = (piece: string, quote = ''): void => {
    text += `${fits(piece) ? '' : `${quote}\\\n${quote}`}${piece}`;
  };
  if (command.startsWith('#')) return indent + command;
  for (const word of command.match(WORD) ?? []) {
    if (text !== indent) text += fits(` ${word}`) ? ' ' : ` \\\n${indent}  `;
    for (const piece of word.match(PIECE) ?? []) {
      if (piece.length > 2 && piece.startsWith("'") && (piece.includes('\n') || !fits(piece))) {
        add("'");
        for (const letter of piece.slice(1, -1)) add(letter, "'");
        text += "'";
      } else {
        add(piece);
      }
    }
  }
  return text;
}
