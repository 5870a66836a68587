// Works out the manual's tables and charts from the stored results.

import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Measurement } from '../../lib/measure/result.js';
import { readMeasurement } from '../../lib/measure/stored.js';
import { anvilFigures } from './anvil-figures.js';
import { charts } from './charts.js';
import { cliffsFigures } from './cliffs-figures.js';
import { headlines } from './headlines.js';
import { overviewFigures } from './overview.js';
import { paperFigures } from './paper-figures.js';
import { scaleFigures } from './scale-figures.js';
import { type Figures, Sheet, type Sheets } from './sheet.js';
import { toolFigures } from './tool-figures.js';

const RESULTS = 'bench/results';
const PLACE = /^(<!-- figure: (\S+) -->\n).*?^(<!-- end -->)$/gms;

/** A line for each result, which is a third of the size and still compares well in git. */
function storedForm({ results, ...whole }: Measurement): string {
  // The peers' paths are those of one machine.
  const { peers: _, ...settings } = whole.settings;
  const rest = { ...whole, settings };
  return `${JSON.stringify(rest).slice(0, -1)},"results":[\n${results.map((each) => JSON.stringify(each)).join(',\n')}\n]}\n`;
}

function filledIn(root: string, figures: Figures): [string, string][] {
  const unused = new Set(Object.keys(figures));
  const docs = readdirSync(join(root, 'docs'), { recursive: true, encoding: 'utf8' }).map(
    (name) => `docs/${name}`,
  );
  const pages = ['README.md', ...docs]
    .filter((name) => name.endsWith('.md'))
    .map((page): [string, string] => [
      page,
      readFileSync(join(root, page), 'utf8').replace(PLACE, (_, start: string, name: string, end: string) => {
        if (!Object.hasOwn(figures, name))
          throw new Error(`${page} has a place for ${name}, and there is no such figure`);
        unused.delete(name);
        return `${start}${figures[name]}\n\n${end}`;
      }),
    ]);
  if (unused.size > 0) throw new Error(`no page has a place for ${[...unused].join(', ')}`);
  return pages;
}

/** What each file under `root` should hold, by its path there. */
export function published(root: string): Map<string, string> {
  const stored = new Map(
    readdirSync(join(root, RESULTS)).map((file) => [
      file,
      new Sheet(readMeasurement(join(root, RESULTS, file))),
    ]),
  );
  const sheets: Sheets = (name) => {
    const sheet = stored.get(`${name}.json`);
    if (!sheet) throw new Error(`${RESULTS}/${name}.json is missing`);
    return sheet;
  };
  return new Map([
    ...[...stored].map(([file, { measurement }]): [string, string] => [
      `${RESULTS}/${file}`,
      storedForm(measurement).replaceAll(`${root}/`, ''),
    ]),
    ...Object.entries(charts(sheets)).map(([file, svg]): [string, string] => [`docs/${file}`, svg]),
    ...filledIn(root, {
      ...headlines(sheets),
      ...overviewFigures(stored),
      ...anvilFigures(sheets),
      ...scaleFigures(sheets),
      ...cliffsFigures(sheets),
      ...paperFigures(sheets),
      ...toolFigures(sheets),
    }),
  ]);
}
