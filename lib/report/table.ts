export interface Row {
  cells: string[];
  tone?: 'good' | 'bad';
}

/** Text in rows and columns: what the terminal, Markdown and HTML views have in common. */
export interface Table {
  title: string;
  caption: string;
  head: string[];
  /** The columns, by index, that hold words; the rest hold figures. */
  wordColumns: number[];
  rows: Row[];
  /** The columns that go with the one before them, as a change does with its figure. */
  tiedColumns?: number[];
  /** The last column is left out where there is no room. */
  endsWithSpare?: boolean;
  /** Its rows stay whole, however narrow the terminal. */
  unbroken?: boolean;
  /** Each may have several lines. */
  notes: string[];
  /** Their spaces line them up. */
  alignedNotes?: boolean;
  /** To be copied as they are. */
  lines?: string[];
}

export interface TextReport {
  title: string;
  conditions: string[];
  warnings: string[];
  tables: Table[];
}
