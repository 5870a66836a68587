// The manual's charts, by the name of their file in docs/.

import { geometricMean } from 'simple-statistics';
import { timeDrawing, toSvg } from '../../lib/report/charts.js';
import { rssChart } from '../../lib/report/html.js';
import { ANVIL, peersOf } from '../suites/anvil-targets.js';
import { REDIS_ON_GLIBC } from '../suites/apps-workloads.js';
import { restingIn } from './anvil-figures.js';
import { heapMaps } from './heap-maps.js';
import { type Figures, figure, peak, type Read, type Sheet, type Sheets, time, times } from './sheet.js';

const [WIDTH, NAMES_WIDTH, PANEL_WIDTH, BAR_WIDTH, ROW_HEIGHT, TOP] = [880, 150, 240, 170, 19, 46];
const [OURS, THEIRS] = ['#d55e00', '#9aa5b1'];

function headlineChart(apps: Sheet, memory: Sheet): string {
  const mean = (sheet: Sheet, workloads: string[], allocator: string, against: string, read: Read): number =>
    geometricMean(sheet.ratios(workloads, allocator, against, read));
  const programs = apps.workloads();
  const resting = restingIn(memory);
  const panels: [string, (allocator: string) => number][] = [
    [`Time\n${programs.length} runs of real programs`, (name) => mean(apps, programs, name, 'own', time)],
    ['Peak RSS\nof the same', (name) => mean(apps, programs, name, 'own', peak)],
    [
      `RSS 10 s after a burst\n${resting.length} workloads`,
      (name) => mean(memory, resting, name === 'own' ? 'glibc' : name, 'glibc', figure('restingBytes')),
    ],
  ];
  const names = [ANVIL, ...peersOf(apps.measurement).filter((name) => name !== REDIS_ON_GLIBC)].sort(
    (a, b) => mean(apps, programs, a, 'own', time) - mean(apps, programs, b, 'own', time),
  );
  const left = (panel: number): number => NAMES_WIDTH + panel * PANEL_WIDTH;
  return toSvg('', WIDTH, TOP + ROW_HEIGHT * names.length + 8, {
    title: panels.map(([text], panel) => ({
      text,
      left: left(panel),
      top: 6,
      padding: 0,
      textStyle: { fontSize: 13, lineHeight: 16 },
    })),
    grid: panels.map((_, panel) => ({
      left: left(panel),
      width: BAR_WIDTH,
      top: TOP,
      bottom: 8,
      outerBoundsMode: 'none',
    })),
    xAxis: panels.map((_, gridIndex) => ({ gridIndex, max: 'dataMax', show: false })),
    yAxis: panels.map((_, gridIndex) => ({
      gridIndex,
      type: 'category',
      inverse: true,
      data: names.map((name) => (name === 'own' ? 'the default' : apps.title(name))),
      axisLabel: { show: gridIndex === 0, interval: 0 },
    })),
    series: panels.map(([, ratioOf], panel) => ({
      type: 'bar',
      silent: true,
      xAxisIndex: panel,
      yAxisIndex: panel,
      data: names.map((name) => ({
        value: ratioOf(name) || 0,
        itemStyle: { color: name === ANVIL ? OURS : THEIRS },
        label: {
          show: true,
          position: 'right',
          formatter: ratioOf(name) ? times(ratioOf(name)) : 'not measured',
        },
      })),
    })),
  });
}

/** The first drawing in `markup`, as a file that shows on a dark page too, and is the same however many were drawn before. */
function standalone(title: string, markup: string): string {
  const svg = (/<svg.*?<\/svg>/s.exec(markup)?.[0] ?? '')
    .replace('>', `><title>${title}</title>`)
    .replace(/(<rect [^>]*fill=")none/, '$1#fff')
    .replace(/ class="zr[^"]*"|<style.*<\/style>/gs, '')
    .replace(/\bzr\d+-/g, 'zr-');
  return `${svg}\n`;
}

export function charts(sheets: Sheets): Figures {
  const memory = sheets('memory');
  const title = 'RSS over time, when another thread frees a burst';
  return {
    'headline.svg': standalone('Time and memory under each allocator', headlineChart(sheets('apps'), memory)),
    'memory.svg': standalone(
      title,
      rssChart(memory.measurement, 'burst-handoff', title, timeDrawing).join(''),
    ),
    'heap-maps.svg': heapMaps(sheets('replay').measurement),
  };
}
