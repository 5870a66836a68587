// What each suite's results come to: its machine, and how its targets stand.

import { outcomeOf } from '../../lib/measure/targets.js';
import { machineOf } from './machine.js';
import { code, type Figures, type Sheet, table } from './sheet.js';

/** Each has a page. A result belongs to the suite whose name its own starts with. */
const SUBJECTS = {
  apps: 'Anvil in real programs',
  'brug-apps': 'Brug in the same, with `bench:apps`',
  general: 'Anvil on many kinds of work',
  'mimalloc-bench': "Anvil on others' benchmarks",
  musl: "Anvil on Alpine's libc",
  scale: 'Many threads and cores',
  cliffs: 'A search for the worst case',
  patterns: 'Cache conflicts and bursts',
  memory: 'Whether memory comes back',
  realloc: 'Blocks that grow',
  collections: "Brug's tuner, Rust and `GrowableBuffer`",
  layers: 'Heap layers',
  pools: 'Pools',
  compact: 'Jeff',
  trace: 'Recording and profiling',
  inspect: 'Looking into a process',
  replay: 'Replays',
  compare: '`compare` itself',
};

/** `stored` has every result, by the name of its file. */
export function overviewFigures(stored: ReadonlyMap<string, Sheet>): Figures {
  const suites = Object.entries(SUBJECTS).map(([name, subject]) => ({
    name,
    subject,
    sheets: [...stored].flatMap(([file, sheet]) => (new RegExp(`^${name}[-.]`).test(file) ? sheet : [])),
  }));
  const rows = suites.map(({ name, subject, sheets }) => {
    const outcomes = sheets.flatMap(({ measurement }) => measurement.targets.map(outcomeOf));
    const counts = ['met', 'unclear', 'missed'].map(
      (each) => outcomes.filter((outcome) => outcome === each).length,
    );
    const [oldest = ''] = sheets.map(({ measurement }) => measurement.date.slice(0, 10)).sort();
    return [`[${code(name)}](benchmarks/${name}.md)`, subject, ...counts.map(String), oldest];
  });
  return {
    suites: table(['Suite', 'Measures', 'Targets met', 'Unclear', 'Missed', 'Date'], rows),
    ...Object.fromEntries(suites.map(({ name, sheets }) => [`${name}-machine`, machineOf(sheets)])),
  };
}
