// The profile's timeline, flame graph and trees, in the page.

import type { FlameGraph } from 'd3-flame-graph';
import type uPlot from 'uplot';
import {
  type Estimate,
  estimateOf,
  exact,
  marginsOf,
  partOf,
  type Sampling,
  sumOf,
  withError,
} from '../../trace/estimate.js';
import type { Calls, MemoryPoint, Weights } from '../../trace/profile-result.js';
import { formatNumber, formatSize } from '../../units.js';
import { type Branch, hasText, merged, shareOf, treeOf } from './call-tree.js';
import { drawFlame } from './flame.js';
import { element, onNewWidth, partsOf } from './parts.js';
import { type Band, COLOURS, describeTime, drawTimeline, timeOf } from './timeline.js';
import { drawTree } from './tree.js';

export interface ExplorerData {
  calls: Calls;
  points: MemoryPoint[];
  sampling: Sampling;
  /** Their names. */
  sites: string[];
  measure: keyof Weights;
  /** Its threads are those. */
  hasProcesses: boolean;
  /** It has no course in time, no threads, and one measure. */
  isSnapshot?: boolean;
}

type Stack = Calls['stacks'][number];

const part = partsOf('explorer');
const control = (name: string): HTMLInputElement => part(`[name=${name}]`);
const { calls, points, sampling, sites, measure, hasProcesses, isSnapshot }: ExplorerData = JSON.parse(
  part('script').textContent ?? '',
);
const last = points.length - 1;
const range = (): number[] =>
  [control('from').valueAsNumber, control('to').valueAsNumber].sort((a, b) => a - b);
const isWhole = (): boolean => range().join() === `0,${last}`;

const [LIVE, ALLOCATIONS, BYTES] = [1, 2, 3];

function figureAt({ history }: Stack, figure: number, point = 0): number {
  let index = 0;
  while ((history[index] ?? Infinity) <= point) index += 4;
  return history[index - 4 + figure] ?? 0;
}

const gain = (stack: Stack, figure: number, [from, to]: number[]): number =>
  figureAt(stack, figure, to) - (from ? figureAt(stack, figure, from) : 0);

const whole = (stack: Stack, weight: keyof Weights): Estimate => estimateOf(stack, weight, sampling);

/** Its error is that of the blocks that were live at one end of the range and not at the other. */
function liveGain(stack: Stack, range: number[]): Estimate {
  const value = gain(stack, LIVE, range);
  const atEnds = 2 * figureAt(stack, LIVE, range[1]) - value;
  const madeAndFreed = 2 * gain(stack, BYTES, range) - value;
  return { ...partOf(whole(stack, 'bytes'), Math.min(atEnds, madeAndFreed)), value };
}

const MEASURES: Record<
  string,
  { label: string; of: (stack: Stack, range: number[]) => Estimate; ranged?: true }
> = {
  leakedBytes: { label: 'leaked bytes', of: (stack) => whole(stack, 'leakedBytes') },
  bytesAtPeak: {
    label: isSnapshot ? 'live bytes' : 'bytes at the peak',
    of: (stack) => whole(stack, 'bytesAtPeak'),
  },
  allocations: {
    label: 'allocations',
    of: (stack, range) => partOf(whole(stack, 'allocations'), gain(stack, ALLOCATIONS, range)),
    ranged: true,
  },
  bytes: {
    label: 'bytes allocated',
    of: (stack, range) => partOf(whole(stack, 'bytes'), gain(stack, BYTES, range)),
    ranged: true,
  },
  gained: { label: 'live bytes gained', of: liveGain, ranged: true },
  live: {
    label: 'live bytes at the end of the range',
    of: (stack, [, to]) => partOf(whole(stack, 'bytes'), figureAt(stack, LIVE, to)),
    ranged: true,
  },
};

/** It may be 0 or less, so its error is an amount. */
function describeTotal(total: Estimate, format: (value: number) => string): string {
  const size = Math.abs(total.value);
  const margin = Math.round(Math.max(...marginsOf({ ...total, value: size })));
  return `${total.value < 0 ? '−' : ''}${format(size)}${margin > 0 ? ` ±${format(margin)}` : ''}`;
}

const chosenStacks = (): Stack[] =>
  calls.stacks.filter(({ thread }) => ['', `${thread}`].includes(control('thread').value));

function bandsOf(stacks: readonly Stack[]): Band[] {
  const bySite = new Map<number, number[]>();
  for (const stack of stacks) {
    const values = bySite.get(stack.site);
    bySite.set(
      stack.site,
      points.map((_, point) => (values?.[point] ?? 0) + figureAt(stack, LIVE, point)),
    );
  }
  const total = (values: number[]): number => values.reduce((sum, value) => sum + value, 0);
  const ranked = [...bySite]
    .filter(([, values]) => total(values) > 0)
    .sort(([, a], [, b]) => total(b) - total(a));
  const named = ranked.filter(([site]) => sites[site]).slice(0, COLOURS.length - 1);
  const rest = ranked.filter((each) => !named.includes(each));
  const others = points.map((_, point) => total(rest.map(([, values]) => values[point] ?? 0)));
  return [
    ...named.map(([site, values]) => ({ name: sites[site] ?? '', values })),
    ...(rest.length > 0 ? [{ name: named.length > 0 ? 'other sites' : 'live', values: others }] : []),
  ];
}

let plot: uPlot | undefined;
let flame: FlameGraph<Branch> | undefined;
/** The measure that a range has put aside, since it is of the whole run. */
let putAside: string | undefined;

function showRange(): void {
  const [left = 0, right = 0] = range().map((index) =>
    plot?.valToPos(timeOf(points[index] as MemoryPoint), 'x'),
  );
  plot?.setSelect(
    { left, width: isWhole() ? 0 : right - left, top: 0, height: plot.over.clientHeight },
    false,
  );
}

function showTimeline(): void {
  plot?.destroy();
  plot = drawTimeline(part('.timeline'), points, bandsOf(chosenStacks()), pick);
  queueMicrotask(showRange);
}

function showCalls(keepsZoom = false): void {
  const [view, sought, picked] = [control('view').value, control('search').value.trim(), range()];
  const { label = '', of = () => exact(0), ranged } = MEASURES[control('measure').value] ?? {};
  const format = label === 'allocations' ? formatNumber : formatSize;
  const paths = merged(
    chosenStacks().map((stack) => {
      const places = (view === 'up' ? stack.frames : stack.frames.toReversed()).map(
        (frame) => calls.frames[frame],
      );
      const figure = of(stack, picked);
      return {
        names: places.map((place) => place?.function ?? ''),
        locations: places.map((place) => place?.location ?? ''),
        value: figure.value,
        figures: [figure],
      };
    }),
  );
  const found = paths.filter(({ names }) => names.some((name) => hasText(name, sought)));
  const tree = treeOf(paths);
  const [from, to] = picked.map((index) => describeTime(points[index] as MemoryPoint));
  const matching = treeOf(found);
  const net = sumOf(paths.flatMap(({ figures }) => figures));
  const describe = ({ figures }: Branch): string => withError(sumOf(figures), format);
  // From the bottom up, a path ends at its outermost caller, which is no share of that function's.
  const describeOwn = ({ own, children }: Branch): string =>
    view !== 'up' && own > 0 && children.length > 0
      ? `${format(own)} of its own, ${shareOf(own, tree.value)}`
      : '';
  part('[role=status]').textContent = [
    `${describeTotal(net, format)}: ${label}${ranged && !isWhole() ? `, from ${from} to ${to}` : ''}`,
    ...(tree.value > Math.max(net.value, 0)
      ? [`the paths below gained ${format(tree.value)}, and others lost ${format(tree.value - net.value)}`]
      : []),
    ...(sought ? [`${describe(matching)} (${shareOf(matching.value, tree.value)}) under the search`] : []),
  ].join('; ');
  part('.flame').hidden = part('.chosen').hidden = control('unzoom').hidden = view !== 'flame';
  part('.tree').hidden = view === 'flame';
  if (view !== 'flame') {
    drawTree(part('.tree'), sought ? matching : tree, describe, sought, describeOwn);
    return;
  }
  if (!keepsZoom)
    flame = drawFlame(part('.flame'), tree, (branch) =>
      [`${describe(branch)}, ${shareOf(branch.value, tree.value)}`, describeOwn(branch)]
        .filter(Boolean)
        .join('; '),
    );
  if (tree.value > 0) flame?.search(sought);
}

function pick(from: number, to: number): void {
  [control('from').valueAsNumber, control('to').valueAsNumber] = [from, to];
  const chosen = control('measure').value;
  if (isWhole()) [control('measure').value, putAside] = [putAside ?? chosen, undefined];
  else if (!MEASURES[chosen]?.ranged) [control('measure').value, putAside] = ['gained', chosen];
  showRange();
  showCalls();
}

function chooseMeasure(): void {
  putAside = undefined;
  if (MEASURES[control('measure').value]?.ranged) showCalls();
  else pick(0, last);
}

const option = (value: string, textContent: string): HTMLElement => element('option', { value, textContent });
control('measure').append(...Object.entries(MEASURES).map(([value, { label }]) => option(value, label)));
control('measure').value = measure;
control('thread').append(option('', 'all'), ...calls.threads.map((name, index) => option(`${index}`, name)));
control('from').max = control('to').max = `${last}`;
control('to').valueAsNumber = last;

if (hasProcesses) control('thread').previousSibling?.replaceWith('Process ');
for (const name of isSnapshot ? ['from', 'to', 'measure', ...(hasProcesses ? [] : ['thread'])] : [])
  control(name).closest('label')?.style.setProperty('display', 'none');
control('whole').hidden = Boolean(isSnapshot);

const showAll = (): void => {
  if (!isSnapshot) showTimeline();
  showCalls();
};
control('from').oninput = control('to').oninput = () =>
  pick(control('from').valueAsNumber, control('to').valueAsNumber);
control('whole').onclick = () => pick(0, last);
control('measure').oninput = chooseMeasure;
// A click on the plot takes its shading away.
part('.timeline').onclick = () => showRange();
control('view').oninput = () => showCalls();
control('search').oninput = () => showCalls(true);
control('unzoom').onclick = () => showCalls();
control('thread').oninput = showAll;
onNewWidth(showAll);
showAll();
