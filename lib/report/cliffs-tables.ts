// The tables of the cliffs suite. Its programs are too many for a table each.

import { figuresOf } from '../measure/figures.js';
import {
  CLAUSES,
  CLIFF_GROUPS,
  type Clause,
  PROMISED,
  type Standing,
  standingsOf,
} from '../measure/promise.js';
import type { Measurement } from '../measure/result.js';
import { quoted } from '../shell.js';
import { formatCount, formatNumber, formatSeconds, formatSize } from '../units.js';
import type { Table } from './table.js';
import { describeVersions } from './versions.js';

const MOST_LISTED = 10;
const ALL_CLAUSES = Object.keys(CLAUSES) as Clause[];

const times = (ratio: number): string => (Number.isNaN(ratio) ? '–' : `${ratio.toFixed(2)}×`);

/** Those that are held to the promise. */
export function judgedAllocators({ allocators, baseline }: Measurement): string[] {
  return allocators.map(({ name }) => name).filter((name) => name !== baseline);
}

function sharesTable(measurement: Measurement): Table {
  const rowOf = (allocator: string): string[] => {
    const standings = standingsOf(measurement, allocator, CLIFF_GROUPS.drawn);
    const count = (counts: (standing: Standing) => boolean): number => standings.filter(counts).length;
    const [{ worst = Number.NaN } = {}] = standings;
    return [
      allocator,
      standings.length > 0
        ? `${formatNumber((100 * count((each) => each.worst <= PROMISED)) / standings.length)}%`
        : '–',
      ...ALL_CLAUSES.map((clause) =>
        count(({ ratios }) => !Number.isNaN(ratios[clause])) > 0
          ? formatNumber(count(({ ratios }) => ratios[clause] > PROMISED))
          : '–',
      ),
      worst === Infinity ? 'failed' : times(worst),
    ];
  };
  const programs = measurement.workloads.filter(({ group }) => group === CLIFF_GROUPS.drawn);
  const absent = measurement.results.flatMap((result) =>
    result.status === 'ok'
      ? []
      : `${result.allocator} ${result.status}${result.status === 'failed' ? ` on ${result.workload}` : ''}: ${result.reason}`,
  );
  return {
    title: 'The promise',
    caption: `the share of ${formatCount(programs.length, 'program')} that keep it, and how many break each clause`,
    head: ['allocator', 'kept', ...Object.values(CLAUSES), 'worst'],
    wordColumns: [0],
    rows: judgedAllocators(measurement).map((allocator) => ({ cells: rowOf(allocator) })),
    notes: [
      `Less 8 MiB and 20 ms, each figure is at most ${PROMISED}× glibc's, and time × peak at most ${PROMISED}× that of ${measurement.settings.rival}.`,
      "Only anvil's losers are measured again, so the others' counts include noise. A ratio near the bound may fall on either side of it from run to run.",
      ...(programs.length > 1 ? [`The first program is ${programs[0]?.name}.`] : []),
      ...new Set(absent),
      describeVersions(measurement),
    ],
  };
}

/** What was measured, where that is one program. */
function figuresTables(measurement: Measurement): Table[] {
  const [program, another] = measurement.workloads.filter(({ group }) => group === CLIFF_GROUPS.drawn);
  if (!program || another) return [];
  const { memory, named, cpu } = figuresOf(measurement.results);
  const rows = measurement.results
    .filter(({ workload, status }) => workload === program.name && status === 'ok')
    .map(({ workload, allocator }) => ({
      cells: [
        allocator,
        ...[memory, named('restingBytes')].map((read) => formatSize(read(workload, allocator))),
        formatSeconds(cpu(workload, allocator)),
      ],
    }));
  const head = ['allocator', CLAUSES.peak, CLAUSES.resting, CLAUSES.time];
  return [
    {
      title: program.name,
      caption: 'as measured, with nothing taken off',
      head,
      wordColumns: [0],
      rows,
      notes: [],
    },
  ];
}

function commandFor({ settings }: Measurement, program: string): string {
  return quoted([
    ...['heapsmith', 'bench', 'cliffs'],
    ...(settings.scale === 'quick' ? ['--quick'] : []),
    ...(settings.hugePages === false ? ['--no-huge-pages'] : []),
    ...(settings.peers ? ['--allocators', String(settings.peers)] : []),
    ...['--program', program],
  ]);
}

function worstTables(measurement: Measurement): Table[] {
  const losers = standingsOf(measurement, 'anvil', CLIFF_GROUPS.drawn).filter(
    ({ worst }) => worst > PROMISED,
  );
  const shrunk = standingsOf(measurement, 'anvil', CLIFF_GROUPS.shrunk);
  const cases = losers
    .slice(0, MOST_LISTED)
    .map((loser) => [loser, ...shrunk.filter(({ workload }) => workload === `${loser.workload}-shrunk`)]);
  const toRepeat = ({ workload }: Standing): string[] => [
    `# ${workload}`,
    commandFor(measurement, measurement.workloads.find(({ name }) => name === workload)?.description ?? ''),
  ];
  const table = {
    title: 'Worst cases',
    caption: "anvil's ratios; a shrunk program has only what it needs to lose. Each command repeats one",
    head: ['program', ...Object.values(CLAUSES)],
    wordColumns: [0],
    rows: cases.flat().map(({ workload, ratios, worst }) => ({
      cells: [
        workload,
        ...ALL_CLAUSES.map((clause) => (worst === Infinity ? 'failed' : times(ratios[clause]))),
      ],
    })),
    notes: [],
    lines: cases.flatMap((forms) => forms.slice(-1).flatMap(toRepeat)),
  };
  return cases.length > 0 ? [table] : [];
}

/** Nothing for another suite. */
export function cliffsTables(measurement: Measurement): Table[] {
  return measurement.suite === 'cliffs'
    ? [sharesTable(measurement), ...figuresTables(measurement), ...worstTables(measurement)]
    : [];
}
