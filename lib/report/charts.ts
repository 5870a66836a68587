import stringWidth from 'string-width';
import wrapAnsi from 'wrap-ansi';
import { formatSize } from '../units.js';
import {
  BarChart,
  type EChartsCoreOption,
  GridComponent,
  init,
  LegendComponent,
  LineChart,
  ScatterChart,
  SVGRenderer,
  setPlatformAPI,
  TitleComponent,
  use,
} from './echarts.js';
import { literal } from './page.js';

use([BarChart, LineChart, ScatterChart, GridComponent, LegendComponent, TitleComponent, SVGRenderer]);

/** The Okabe-Ito colours, which stay apart under colour blindness, then some more. */
const PALETTE = [
  '#555555',
  '#e69f00',
  '#56b4e9',
  '#009e73',
  '#b5a400',
  '#cc79a7',
  '#0072b2',
  '#d55e00',
  '#7f3c8d',
  '#80ba5a',
  '#000000',
  '#8c564b',
  '#e41a1c',
  '#17becf',
];
const [PHONE_WIDTH, HALF_WIDTH, FULL_WIDTH] = [340, 520, 1040];
/** In pixels: a letter of a name, whose font has one width for all; a line; and a legend's mark and gaps. */
const [LETTER_WIDTH, LINE_HEIGHT, KEY_WIDTH] = [7.3, 14, 45];
const NAME_STYLE = { fontFamily: 'monospace', lineHeight: LINE_HEIGHT };

// There is no browser here to measure text.
setPlatformAPI({ measureText: (text) => ({ width: LETTER_WIDTH * stringWidth(text) }) });

/** The letters that fit beside the bars of a chart of half width. */
const MOST_SHORT_NAME = 23;

export type Format = (value: number) => string;

/** `colour` is an index that stays the same for an allocator from chart to chart. */
export interface Series<Values> {
  name: string;
  colour: number;
  values: Values;
}

/** No two are the same, since the page finds a line by it. */
function colourOf({ colour }: Series<unknown>): string {
  const base = Number.parseInt((PALETTE[colour % PALETTE.length] ?? '').slice(1), 16);
  return `#${(base ^ Math.floor(colour / PALETTE.length)).toString(16).padStart(6, '0')}`;
}

/** Ticks for sizes fall on powers of two, so that their labels are round. */
function roundTicks(format: Format, values: (number | null)[]): { interval?: number; max?: number } {
  const most = Math.max(...values.map(Number), 8);
  const interval = 2 ** Math.ceil(Math.log2(most / 8));
  return format === formatSize ? { interval, max: interval * Math.ceil(most / interval) } : {};
}

export function toSvg(title: string, width: number, height: number, option: EChartsCoreOption): string {
  const chart = init(null, null, { renderer: 'svg', ssr: true, width, height });
  chart.setOption({
    animation: false,
    title: { text: title, left: 0, top: 0, textStyle: { fontSize: 13, width, overflow: 'break' } },
    ...option,
  });
  const svg = chart.renderToSVGString();
  chart.dispose();
  return svg;
}

/** A chart as wide as a phone stands by each wider one; page.css shows one of the two. */
function inBothWidths(width: number, draw: (width: number) => string): string {
  return `<div class="for-wide">${draw(width)}</div><div class="for-narrow">${draw(PHONE_WIDTH)}</div>`;
}

/** Its lines, each of at most `letters`. */
function linesOf(name: string, letters: number): string[] {
  return wrapAnsi(name, letters, { hard: true }).split('\n');
}

export function barChart(title: string, bars: Series<number>[], format: Format): string {
  const long = bars.some(({ name }) => name.length > MOST_SHORT_NAME);
  return inBothWidths(long ? FULL_WIDTH : HALF_WIDTH, (width) => {
    const names = bars.map(({ name }) =>
      stringWidth(name) > width / 2 / LETTER_WIDTH
        ? linesOf(name, Math.floor(width / 2 / LETTER_WIDTH))
        : [name],
    );
    const barHeight = 10 + LINE_HEIGHT * Math.max(...names.map(({ length }) => length));
    return toSvg(title, width, 36 + barHeight * bars.length, {
      grid: {
        left: 10 + LETTER_WIDTH * Math.max(...names.flat().map((line) => stringWidth(line))),
        right: 70,
        top: 28,
        bottom: 4,
      },
      xAxis: { type: 'value', max: 'dataMax', show: false },
      yAxis: {
        type: 'category',
        inverse: true,
        data: names.map((lines) => lines.join('\n')),
        axisLabel: { interval: 0, ...NAME_STYLE },
      },
      series: {
        type: 'bar',
        silent: true,
        barMinHeight: 1,
        barMaxWidth: 18,
        data: bars.map((bar) => ({ value: bar.values, itemStyle: { color: colourOf(bar) } })),
        label: { show: true, position: 'right', formatter: ({ value }: { value: number }) => format(value) },
      },
    });
  });
}

export function histogram(title: string, bars: [label: string, value: number][], format: Format): string {
  return inBothWidths(HALF_WIDTH, (width) =>
    toSvg(title, width, 260, {
      grid: { left: 80, right: 20, top: 36, bottom: 30 },
      xAxis: { type: 'category', data: bars.map(([label]) => label) },
      yAxis: {
        type: 'value',
        axisLabel: { formatter: format },
        ...roundTicks(
          format,
          bars.map(([, value]) => value),
        ),
      },
      series: { type: 'bar', silent: true, color: PALETTE[6], data: bars.map(([, value]) => value) },
    }),
  );
}

export interface LineAxes {
  categories: string[];
  scale: 'value' | 'log';
  format: Format;
}

/** Colours alone do not tell a dozen lines apart. */
const DASHES = [[], [7, 3], [2, 3], [9, 3, 2, 3]];
const dashOf = ({ colour }: Series<unknown>): number[] =>
  DASHES[Math.floor(colour / 4) % DASHES.length] ?? [];

function lineOf(line: Series<unknown[]>): object {
  return {
    type: 'line',
    silent: true,
    lineStyle: { type: dashOf(line).length > 0 ? dashOf(line) : 'solid' },
    showSymbol: line.values.length < 30,
    name: line.name,
    color: colourOf(line),
    data: line.values,
  };
}

/** With a key for each line, which picks it out: see browser/lines.ts. */
function withKeys(plot: string, lines: Series<unknown>[]): string {
  const keys = lines.map((line) => {
    const mark = `<svg width="28" height="8" aria-hidden="true"><path d="M0 4h28" stroke="${colourOf(line)}" stroke-width="3" stroke-dasharray="${dashOf(line).join(' ')}"/></svg>`;
    return `<button aria-pressed="false" data-colour="${colourOf(line)}" title="Pick out this line">${mark}${literal(line.name)}</button>`;
  });
  return `<div class="lines"><div class="plot">${plot}</div><div class="keys">${keys.join('')}</div></div>`;
}

export function lineChart(title: string, lines: Series<(number | null)[]>[], axes: LineAxes): string {
  const values = lines.flatMap((line) => line.values);
  const plot = inBothWidths(FULL_WIDTH, (width) =>
    toSvg(title, width, width === PHONE_WIDTH ? 280 : 340, {
      grid: { left: 70, right: 20, top: 44, bottom: 30 },
      xAxis: { type: 'category', data: axes.categories, axisLabel: { hideOverlap: true } },
      yAxis: { type: axes.scale, axisLabel: { formatter: axes.format }, ...roundTicks(axes.format, values) },
      series: lines.map(lineOf),
    }),
  );
  return withKeys(plot, lines);
}

/** A legend for under a plot of that height and width, and the height that it needs. */
function legendUnder(
  plot: number,
  width: number,
  lines: Series<unknown>[],
): { height: number; legend: object } {
  const letters = Math.floor((width - KEY_WIDTH) / LETTER_WIDTH);
  const names = lines.map(({ name }) => linesOf(name, letters));
  const inRow = Math.floor(
    width / (KEY_WIDTH + LETTER_WIDTH * Math.max(...names.flat().map((line) => stringWidth(line)))),
  );
  return {
    height:
      Math.ceil(names.length / Math.max(inRow, 1)) *
      (10 + LINE_HEIGHT * Math.max(...names.map(({ length }) => length))),
    legend: {
      top: plot - 4,
      textStyle: NAME_STYLE,
      formatter: (name: string) => linesOf(name, letters).join('\n'),
    },
  };
}

/** Small, since a shape has one for each size. */
export function threadsChart(title: string, lines: Series<(number | null)[]>[], threads: number[]): string {
  const plot = toSvg(title, PHONE_WIDTH, 230, {
    grid: { left: 50, right: 20, top: 36, bottom: 48 },
    xAxis: {
      type: 'category',
      data: threads.map(String),
      name: 'threads',
      nameLocation: 'middle',
      nameGap: 24,
    },
    yAxis: { type: 'value' },
    series: lines.map(lineOf),
  });
  return withKeys(plot, lines);
}

/** Pairs of ratios, with a line round those that are both within `bound`. The very small ones lie on an axis. */
export function ratiosChart(
  title: string,
  clouds: Series<[number, number][]>[],
  names: [x: string, y: string],
  bound: number,
): string {
  const least = 1 / 16;
  const axis = (index: 0 | 1): object => ({
    type: 'log',
    logBase: 2,
    min: least,
    max:
      2 **
      Math.ceil(
        Math.log2(Math.max(2, ...clouds.flatMap(({ values }) => values.map((point) => point[index])))),
      ),
    name: names[index],
    nameLocation: 'middle',
    nameGap: index === 0 ? 24 : 46,
    axisLabel: {
      formatter: (ratio: number) => (ratio < 1 ? `1/${Math.round(1 / ratio)}` : `${ratio}×`),
      hideOverlap: true,
    },
  });
  const border = [
    [least, bound],
    [bound, bound],
    [bound, least],
  ];
  return inBothWidths(FULL_WIDTH, (width) => {
    const plot = width === PHONE_WIDTH ? 320 : 520;
    const { height, legend } = legendUnder(plot, width, clouds);
    return toSvg(title, width, plot + height, {
      grid: { left: 66, right: 20, top: 36, bottom: height + 48 },
      legend,
      xAxis: axis(0),
      yAxis: axis(1),
      series: [
        ...clouds.map((cloud) => ({
          type: 'scatter',
          silent: true,
          symbolSize: 5,
          name: cloud.name,
          color: colourOf(cloud),
          data: cloud.values.map((point) => point.map((ratio) => Math.max(ratio, least))),
        })),
        { type: 'line', silent: true, showSymbol: false, color: PALETTE[0], data: border },
      ],
    });
  });
}

type TimeLines = Series<[seconds: number, bytes: number][]>[];

function timePlot(title: string, lines: TimeLines, width: number, withLegend: boolean): string {
  const sizes = lines.flatMap(({ values }) => values.map(([, bytes]) => bytes));
  const plot = width === PHONE_WIDTH ? 260 : 340;
  const { height, legend } = withLegend
    ? legendUnder(plot, width, lines)
    : { height: 0, legend: { show: false } };
  return toSvg(title, width, plot + height, {
    grid: { left: 70, right: 20, top: 40, bottom: height + 36 },
    legend,
    xAxis: {
      type: 'value',
      splitNumber: width === PHONE_WIDTH ? 3 : 8,
      axisLabel: { formatter: '{value} s', hideOverlap: true },
    },
    yAxis: { type: 'value', axisLabel: { formatter: formatSize }, ...roundTicks(formatSize, sizes) },
    series: lines.map((line) => ({ ...lineOf(line), showSymbol: false })),
  });
}

/** Sizes against seconds. The lines may differ in their steps, and in their lengths. */
export function timeChart(title: string, lines: TimeLines): string {
  return withKeys(
    inBothWidths(FULL_WIDTH, (width) => timePlot(title, lines, width, false)),
    lines,
  );
}

/** The same as one drawing, which needs no page. */
export const timeDrawing = (title: string, lines: TimeLines): string =>
  timePlot(title, lines, FULL_WIDTH, true);
