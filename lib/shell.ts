/** As a POSIX shell would need it. Of the control characters, only tabs and line ends stand as they are. */
export function quoted(words: readonly string[]): string {
  const printed = (control: string): string =>
    `'"$(printf '${[...Buffer.from(control)].map((byte) => `\\${byte.toString(8)}`).join('')}')"'`;
  return words
    .map((word) =>
      /^[\w@%+=:,./-]+$/.test(word)
        ? word
        : `'${word.replaceAll("'", "'\\''").replace(/[^\P{Cc}\t\n]/gu, printed)}'`,
    )
    .join(' ');
}
