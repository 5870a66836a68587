// The tables of the suites that judge Anvil: general, musl, mimalloc-bench, apps and memory.

import { leastBy } from '../../lib/measure/statistics.js';
import { ANVIL, peersOf } from '../suites/anvil-targets.js';
import { isRedis, REDIS_ON_GLIBC } from '../suites/apps-workloads.js';
import { GROUPS } from '../suites/memory-targets.js';
import { machineOf } from './machine.js';
import {
  bothWays,
  type Cell,
  code,
  type Figures,
  figure,
  inMiB,
  type Sheet,
  type Sheets,
  seconds,
  shown,
  table,
  time,
  timeAndPeak,
  withInterval,
} from './sheet.js';

/** That of the target for any one workload. */
const LOSS = 1.1;
const PAPERS = ['kingsley', 'kingsley-coalescing', 'lea', 'customnew'];
const IN_CPP = ['g++', 'clang', 'node-wasm'];

export const timedIn = (sheet: Sheet): string[] => sheet.workloads().filter((name) => name !== 'start-up');

export const restingIn = (memory: Sheet): string[] => memory.workloads(new RegExp(`^${GROUPS.resting}$`));

/** Each workload on which the best peer is well ahead of Anvil. */
function losses(sheet: Sheet): string {
  const lost = timedIn(sheet).flatMap((workload) => {
    const ran = peersOf(sheet.measurement).filter((peer) => sheet.value(workload, peer, time) > 0);
    const best = leastBy(ran, (peer) => sheet.value(workload, peer, time)) ?? '';
    const ratio = sheet.highest({ workloads: [workload], top: ANVIL, bottom: best, of: 'time' });
    const text = `${code(workload)}, ${withInterval(ratio)} ${sheet.title(best)}`;
    return ratio.value > LOSS ? { ratio: ratio.value, text } : [];
  });
  const texts = lost.sort((a, b) => b.ratio - a.ratio).map(({ text }) => text);
  return `Anvil takes over ${LOSS}× the time of the best peer on ${texts.length > 0 ? `these: ${texts.join('; ')}` : 'none'}.`;
}

function suite(sheets: Sheets, name: string, columns = (all: string[]): string[] => all): Figures {
  const [on, off] = bothWays(sheets, name);
  return {
    [name]: on.grid(on.workloads(), timeAndPeak, columns(on.allocators(on.workloads()))),
    [`${name}-off`]: off.grid(off.workloads()),
    [`${name}-targets`]: `${on.targets(off)}\n\n${losses(on)}`,
  };
}

function paperMeans(papers: Sheet): string {
  const rows = PAPERS.map((top) => {
    const bottom = (name: string): string => (isRedis(name) && top !== 'customnew' ? REDIS_ON_GLIBC : 'own');
    const both = (combine: 'mean' | 'worst', workloads: string[]): string[] =>
      (['time', 'memory'] as const).map((of) => papers[combine]({ workloads, top, bottom, of }));
    return [
      code(top),
      ...both('mean', papers.workloads()),
      ...both('worst', papers.workloads()),
      both('mean', IN_CPP).join('; '),
    ];
  });
  return table(
    ['Allocator', 'Time', 'Peak RSS', 'Worst time', 'Worst peak', 'The C++ programs: time; RSS'],
    rows,
  );
}

function memoryFigures(memory: Sheet): Figures {
  const size =
    (name: string): Cell =>
    (result) =>
      inMiB(figure(name)(result));
  const joined =
    (...cells: Cell[]): Cell =>
    (result) =>
      cells.map((cell) => cell(result)).join('; ');
  const service = joined(size('meanBytes'), seconds);
  const cells: Record<string, Cell> = {
    latency: joined(shown('tailCallSeconds'), size('givenBackBytes')),
    steady: joined(size('earlyBytes'), size('lateBytes')),
    redis: joined(service, size('snapshotBytes')),
    postgres: size('pssBytes'),
    prefork: size('pssBytes'),
  };
  const resting = restingIn(memory);
  return {
    'memory-work': memory.work(),
    'memory-resting': memory.grid(resting, size('restingBytes')),
    'memory-working': memory.grid(
      memory.workloads().filter((name) => !resting.includes(name)),
      (result) => (cells[result.workload] ?? service)(result),
    ),
    'memory-targets': memory.targets(),
  };
}

function whole(sheet: Sheet): string {
  const runs = sheet.workloads().map((name) => sheet.runs(name));
  const made = [...new Set([Math.min(...runs), Math.max(...runs)])].join(' to ');
  return [
    `${sheet.command()}, which made ${made} runs of each.`,
    sheet.grid(sheet.workloads()),
    sheet.targets(),
  ].join('\n\n');
}

function builds(sheet: Sheet): string {
  const [top = '', bottom = ''] = sheet.allocators(sheet.workloads());
  const contrast = { workloads: timedIn(sheet), top, bottom };
  return `${sheet.title(top)} takes ${sheet.mean({ ...contrast, of: 'time' })} the time, in ${sheet.mean({ ...contrast, of: 'memory' })} the peak RSS. ${sheet.command()}. ${machineOf([sheet])}`;
}

export function anvilFigures(sheets: Sheets): Figures {
  const [apps, musl, inspect] = [sheets('apps'), sheets('musl'), sheets('inspect')];
  return {
    'general-work': sheets('general').work(),
    ...suite(sheets, 'general'),
    musl: `${whole(musl)}\n\n${losses(musl)}`,
    inspect: whole(inspect),
    ...suite(sheets, 'mimalloc-bench'),
    'apps-work': apps.work(),
    ...suite(sheets, 'apps', (all) => all.filter((name) => ![...PAPERS, 'brug'].includes(name))),
    'brug-apps': whole(sheets('brug-apps')),
    'mimalloc3-build': builds(sheets('mimalloc3-build')),
    'apps-papers': apps.grid(apps.workloads(), timeAndPeak, ['own', REDIS_ON_GLIBC, ...PAPERS]),
    'apps-paper-means': paperMeans(apps),
    ...memoryFigures(sheets('memory')),
  };
}
