// A table may be copied out of its report, so each one says which versions it is of.

import type { Measurement } from '../measure/result.js';
import type { Table } from './table.js';

/** For a table with an allocator at the start of each row. */
export function withVersionColumn({ allocators }: Measurement, table: Table): Table {
  const versionOf = (allocator: string | undefined): string =>
    allocators.find(({ name }) => name === allocator)?.version ?? '';
  return {
    ...table,
    head: [...table.head, 'version'],
    wordColumns: [...table.wordColumns, table.head.length],
    // The mark of a backport would make the column too wide to be shown.
    rows: table.rows.map((row) => ({
      ...row,
      cells: [...row.cells, versionOf(row.cells[0]).replace(/~\S*/, '')],
    })),
  };
}

/** For any other table, and the head of a report. A contender that only adds settings to a listed one is left out. */
export function describeVersions({ allocators }: Measurement): string {
  const isListed = (name: string, version: string | null): boolean =>
    allocators.some((plain) => name.startsWith(`${plain.name} `) && plain.version === version);
  const versions = allocators
    .filter(({ name, version }) => version && !isListed(name, version))
    .map(({ name, kind, version }) => {
      // The version of a library that was given by its path says what library that is.
      if (kind === 'custom') return `${name} (${version})`;
      return `${version?.includes(' over ') ? name.replace(/ over \S+$/, '') : name} ${version}`;
    });
  return `Allocators: ${versions.join(', ')}`;
}
