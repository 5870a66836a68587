// The parts of an HTML page that stands alone.

import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { packageRoot } from '../paths.js';
import type { Table, TextReport } from './table.js';

export function literal(text: string): string {
  return text.replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`);
}

export function paragraphs(lines: readonly string[], kind = ''): string {
  return lines.map((line) => `<p${kind && ` class="${kind}"`}>${literal(line)}</p>`).join('');
}

export function titled(title: string, caption: string, body: string, kind = ''): string {
  return `<section${kind && ` class="${kind}"`}><h2>${literal(title)}</h2>${paragraphs([caption])}\n${body}</section>\n`;
}

export function figures(charts: readonly string[]): string {
  return `<div class="charts">${charts.join('')}</div>`;
}

/** A narrow page may break it between words, and after a folder's name. */
function unbroken(command: string): string {
  return command.replace(/[^\s/]*\/|[^\s/]+/g, (piece) => `<span>${literal(piece)}</span>`);
}

export function section(table: Table | undefined, charts: () => string[] = () => []): string {
  if (!table) return '';
  const { head, wordColumns, tiedColumns = [] } = table;
  // A narrow screen has no head row, and shows each cell under its label.
  const cell = (tag: string, text: string, column: number): string => {
    const kinds = [wordColumns.includes(column) && 'words', tiedColumns.includes(column) && 'tied'].filter(
      Boolean,
    );
    const label = tag === 'td' && column > 0 && head[column] ? ` data-label="${literal(head[column])}"` : '';
    return `<${tag}${kinds.length > 0 ? ` class="${kinds.join(' ')}"` : ''}${label}>${literal(text)}</${tag}>`;
  };
  const cells = (tag: string, texts: string[]): string =>
    texts.map((text, column) => cell(tag, text, column)).join('');
  const rows = table.rows.map(
    (row) => `<tr${row.tone ? ` class="${row.tone}"` : ''}>${cells('td', row.cells)}</tr>`,
  );
  const grid = `<div class="scroll"><table class="cards"><thead><tr>${cells('th', head)}</tr></thead><tbody>${rows.join('\n')}</tbody></table></div>`;
  const notes = table.alignedNotes ? table.notes.flatMap((note) => note.split('\n')) : table.notes;
  const code = table.lines ? `<pre>${unbroken(table.lines.join('\n'))}</pre>` : '';
  return titled(
    table.title,
    table.caption,
    `${head.length > 0 ? `${figures(charts())}\n${grid}` : ''}\n${code}${paragraphs(notes, 'note')}`,
    table.alignedNotes ? 'sites' : '',
  );
}

/** One of lib/report/browser/, as scripts/bundle.js has built it. */
function scriptOf(name: string): string {
  return `<script type="module">${readFileSync(join(packageRoot, 'dist/pages', `${name}.js`), 'utf8')}</script>`;
}

/** A script with its markup and its data. */
export function widget(name: string, data: unknown, markup: string): string {
  // On Back, a browser would restore the controls and not tell the script.
  const controls = markup.replace(/<(input|select)\b/g, '$& autocomplete="off"');
  return `<div id="${name}">${controls}<script type="application/json">${JSON.stringify(data).replaceAll('<', '\\u003c')}</script></div>
${scriptOf(name)}`;
}

export function page(
  { title, conditions, warnings }: Omit<TextReport, 'tables'>,
  sections: readonly string[],
  conclusion = '',
): string {
  const body = sections.join('');
  const heading = literal(`Heapsmith: ${title}`);
  return `<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>${heading}</title><style>${readFileSync(join(packageRoot, 'lib', 'report', 'page.css'), 'utf8')}</style></head>
<body><h1>${heading}</h1>${conclusion && `<div class="conclusion">${conclusion}</div>`}${paragraphs(conditions)}${paragraphs(warnings, 'bad')}
${body}${body.includes('<div class="lines">') ? scriptOf('lines') : ''}</body></html>
`;
}
