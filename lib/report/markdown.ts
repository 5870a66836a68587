import { markdownTable } from 'markdown-table';
import type { Table, TextReport } from './table.js';

function literal(text: string): string {
  return text.replace(/[\\`*_|<>[\]&~#$]/g, '\\$&').replace(/\p{Cc}/gu, ' ');
}

function render({ title, caption, head, wordColumns, rows, notes, lines }: Table): string {
  const align = head.map((_, column) => (wordColumns.includes(column) ? 'l' : 'r'));
  const cells = [head, ...rows.map((row) => row.cells)].map((row) => row.map(literal));
  return [
    `## ${literal(title)}`,
    literal(caption),
    ...(head.length > 0 ? [markdownTable(cells, { align })] : []),
    ...(lines
      ? [
          lines
            .join('\n')
            .replace(/[^\P{Cc}\t\n]|[\u2028\u2029]/gu, ' ')
            .replace(/^/gm, '    '),
        ]
      : []),
    ...notes.map((note) =>
      note
        .split('\n')
        .map((line) => literal(line.trim()))
        .join('\\\n'),
    ),
  ].join('\n\n');
}

export function toMarkdown({ title, conditions, warnings, tables }: TextReport): string {
  const top = [...conditions, ...warnings.map((warning) => `Warning: ${warning}`)].map(
    (line) => `- ${literal(line)}`,
  );
  return `${[`# Heapsmith: ${literal(title)}`, top.join('\n'), ...tables.map(render)].join('\n\n')}\n`;
}
