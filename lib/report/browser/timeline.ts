import uPlot from 'uplot';
import style from 'uplot/dist/uPlot.min.css';
import type { MemoryPoint } from '../../trace/profile-result.js';
import { formatNumber, formatSeconds, formatSize } from '../../units.js';
import { element } from './parts.js';

export interface Band {
  name: string;
  values: number[];
}

/** Okabe and Ito's, which readers with any colour vision can tell apart. The last is for the rest. */
export const COLOURS = [
  '#0072b2',
  '#e69f00',
  '#009e73',
  '#cc79a7',
  '#56b4e9',
  '#d55e00',
  '#f0e442',
  '#bbbbbb',
];
const HEIGHT = 280;
/** The lines that the reader has hidden, which stay so when the plot is drawn again. */
const hidden = new Set<string>();

document.head.append(element('style', { textContent: style }));

export const timeOf = ({ seconds, event }: MemoryPoint): number => seconds ?? event;
export const describeTime = ({ seconds, event }: MemoryPoint): string =>
  seconds === undefined ? `event ${formatNumber(event)}` : formatSeconds(seconds);

function makeSwitch(key: HTMLElement, plot: uPlot, series: number): void {
  const note = (): void => {
    const { label, show } = plot.series[series] ?? {};
    hidden[show ? 'delete' : 'add'](String(label));
    key.ariaChecked = String(show);
  };
  Object.assign(key, { role: 'switch', tabIndex: 0, title: 'Hide or show this line' });
  // The plot itself has just acted on a click.
  key.addEventListener('click', note);
  key.onkeydown = (event) => {
    if (event.key !== 'Enter' && event.key !== ' ') return;
    event.preventDefault();
    key.click();
  };
  note();
}

/**
 * The bands, stacked from the first, under the lines of RSS and mapped bytes. A drag picks the two points around it, and a
 * double click the first and the last. A line's key hides it.
 */
export function drawTimeline(
  holder: HTMLElement,
  points: readonly MemoryPoint[],
  bands: readonly Band[],
  onPick: (from: number, to: number) => void,
): uPlot {
  const timed = points[0]?.seconds !== undefined;
  const formatTime = (time: number): string => (timed && time > 0 ? formatSeconds(time) : formatNumber(time));
  const tops = bands.map((_, count) =>
    points.map((_, index) =>
      bands.slice(0, count + 1).reduce((total, { values }) => total + (values[index] ?? 0), 0),
    ),
  );
  const lines = [
    { name: 'RSS', values: points.map(({ rssBytes = 0 }) => rssBytes), dash: [] },
    { name: 'mapped by the program', values: points.map(({ mappedBytes = 0 }) => mappedBytes), dash: [6, 4] },
  ].filter(({ values }) => values.some(Boolean));
  const series = ({ name, values }: Band): uPlot.Series => ({
    label: name,
    points: { show: false },
    value: (_plot, _top, _series, index) => (index === null ? '' : formatSize(values[index] ?? 0)),
  });
  const options: uPlot.Options = {
    width: holder.clientWidth,
    height: HEIGHT,
    scales: { x: { time: false }, y: { range: (_plot, _least, most) => [0, 1.05 * most || 1] } },
    axes: [
      { space: 80, values: (_plot, ticks) => ticks.map(formatTime) },
      {
        size: 76,
        incrs: Array.from({ length: 50 }, (_, power) => 2 ** power),
        values: (_plot, ticks) => ticks.map(formatSize),
      },
    ],
    series: [
      { label: timed ? 'time' : 'event', value: (_plot, time) => (time === null ? '' : formatTime(time)) },
      ...bands.map((band, index) => ({ ...series(band), fill: COLOURS[index] ?? '', width: 0 })).reverse(),
      ...lines.map((line) => ({
        ...series(line),
        stroke: '#1c1c1c',
        dash: line.dash,
        width: 1.5,
        show: !hidden.has(line.name),
      })),
    ],
    legend: {
      markers: {
        dash: (_plot, index) => (lines[index - bands.length - 1]?.dash.length ? 'dashed' : 'solid'),
      },
    },
    cursor: {
      drag: { x: true, y: false, setScale: false },
      points: { show: false },
      bind: {
        dblclick: () => () => {
          onPick(0, points.length - 1);
          return null;
        },
      },
    },
    hooks: {
      setSelect: [
        (plot) => {
          const { left, width } = plot.select;
          const [from, to] = [plot.posToVal(left, 'x'), plot.posToVal(left + width, 'x')];
          const after = points.findIndex((point) => timeOf(point) >= to);
          const before = points.findLastIndex((point) => timeOf(point) <= from);
          if (width > 0) onPick(Math.max(before, 0), after < 0 ? points.length - 1 : after);
        },
      ],
    },
  };
  const plot = new uPlot(
    options,
    [points.map(timeOf), ...tops.reverse(), ...lines.map(({ values }) => values)],
    holder,
  );
  for (const [index, key] of [...holder.querySelectorAll<HTMLElement>('.u-series th')].entries())
    if (index > bands.length) makeSwitch(key, plot, index);
  return plot;
}
