// One stored result, as tables for the manual.

import { markdownTable } from 'markdown-table';
import { geometricMean } from 'simple-statistics';
import { heapsmithVersion } from '../../lib/allocators/locate.js';
import { estimate } from '../../lib/measure/estimate.js';
import type { Figures as Readings } from '../../lib/measure/figures.js';
import {
  type Measured,
  type Measurement,
  measuredIn,
  type Speedup,
  type Target,
} from '../../lib/measure/result.js';
import { outcomeOf } from '../../lib/measure/targets.js';
import { describeMeasured } from '../../lib/report/measurement-tables.js';
import { describeFigure, formatNumber, formatSeconds, MiB } from '../../lib/units.js';

export type Read = (result: Measured) => number;
export type Cell = (result: Measured) => string;

export const time: Read = ({ seconds }) => seconds.median;
export const peak: Read = ({ peakRssBytes }) => peakRssBytes.median;

export function figure(name: string): Read {
  return ({ figures }) => figures?.[name]?.median ?? Number.NaN;
}

export const inMiB = (bytes: number): string => formatNumber(bytes / MiB);
export const times = (ratio: number): string => (Number.isNaN(ratio) ? '–' : `${ratio.toFixed(2)}×`);
export const code = (name: string): string => `\`${name}\``;
export const seconds: Cell = (result) => formatSeconds(time(result));
export const timeAndPeak: Cell = (result) => `${seconds(result)} (${inMiB(peak(result))})`;

/** A figure that the workload reported, in the unit that its name gives. */
export function shown(name: string): Cell {
  return (result) => describeFigure(name).format(figure(name)(result));
}

export function table(head: string[], rows: string[][]): string {
  return markdownTable([head, ...rows], { alignDelimiters: false });
}

export function withInterval({ value, low, high }: Speedup): string {
  return `${times(value)} (${low === null ? 'too few runs' : `${low.toFixed(2)} to ${high?.toFixed(2)}`})`;
}

function verdictOf(target: Target): string {
  return `${describeMeasured(target)}${{ met: '', missed: ', **missed**', unclear: ', *unclear*' }[outcomeOf(target)]}`;
}

/** An allocator, or the one to take for each workload. */
type Side = string | ((workload: string) => string);

/** One allocator's time or peak RSS over another's, on each of some workloads. */
export interface Contrast {
  workloads: readonly string[];
  top: string;
  bottom: Side;
  of: 'time' | 'memory';
}

function ratiosIn(readings: Readings, { workloads, top, bottom, of }: Contrast): number[] {
  return workloads.map(
    (name) =>
      readings[of](name, top) / readings[of](name, typeof bottom === 'string' ? bottom : bottom(name)),
  );
}

export class Sheet {
  constructor(readonly measurement: Measurement) {}

  /** The workloads whose name or group matches. */
  workloads(pattern = /./): string[] {
    return this.measurement.workloads
      .filter(({ name, group }) => pattern.test(name) || pattern.test(group))
      .map(({ name }) => name);
  }

  /** Those that have a row in any of the workloads, be it a failed one. */
  allocators(workloads: readonly string[]): string[] {
    const { allocators, results } = this.measurement;
    return allocators
      .map(({ name }) => name)
      .filter((name) =>
        results.some(({ workload, allocator }) => allocator === name && workloads.includes(workload)),
      );
  }

  /** With its version, unless it is of this release. A library that states none has it in its file's name. */
  title(allocator: string): string {
    const version = this.measurement.allocators.find(({ name }) => name === allocator)?.version ?? '';
    if (!version || version === heapsmithVersion()) return allocator;
    const [, library, number] = /^(\w+)[ -](\d[\d.]*\d)(?:$|\.so )/.exec(version) ?? [];
    if (library && allocator.startsWith(library)) return `${library} ${number}`;
    return /^\d/.test(version) ? `${allocator} ${version.replace(/[-+].*/, '')}` : `${allocator}: ${version}`;
  }

  /** NaN where there is no such figure. */
  value(workload: string, allocator: string, read: Read): number {
    const result = this.#result(workload, allocator);
    return result?.status === 'ok' ? read(result) : Number.NaN;
  }

  cell(workload: string, allocator: string, cell: Cell): string {
    const result = this.#result(workload, allocator);
    return result?.status === 'ok' ? cell(result) : (result?.status ?? '–');
  }

  /** For each workload, one allocator's figure over another's. */
  ratios(workloads: readonly string[], top: string, bottom: string, read: Read): number[] {
    return workloads.map((name) => this.value(name, top, read) / this.value(name, bottom, read));
  }

  /** Their geometric mean, with its interval. */
  mean(contrast: Contrast): string {
    return withInterval(
      estimate(this.measurement.results, (readings) => geometricMean(ratiosIn(readings, contrast))),
    );
  }

  highest(contrast: Contrast): Speedup {
    return estimate(this.measurement.results, (readings) => ratiosIn(readings, contrast));
  }

  /** The highest, with its interval. */
  worst(contrast: Contrast): string {
    return withInterval(this.highest(contrast));
  }

  /** A row for each workload, and a column for each allocator. */
  grid(workloads: readonly string[], cell = timeAndPeak, allocators = this.allocators(workloads)): string {
    return table(
      ['Workload', ...allocators.map((name) => this.title(name))],
      workloads.map((name) => [code(name), ...allocators.map((each) => this.cell(name, each, cell))]),
    );
  }

  /** The other way round, for many allocators on few workloads. */
  list(workloads: readonly string[], cell = timeAndPeak, allocators = this.allocators(workloads)): string {
    return table(
      ['Allocator', ...workloads.map(code)],
      allocators.map((name) => [this.title(name), ...workloads.map((each) => this.cell(each, name, cell))]),
    );
  }

  command(): string {
    const { suite, settings } = this.measurement;
    const sizes = settings.scale === 'default' ? '' : ` --${settings.scale}`;
    return code(
      `npm run bench:${suite} --${sizes} --runs ${settings.runs}${settings.budget ? ` --budget ${settings.budget}` : ''}`,
    );
  }

  /** What the workloads do, after the command that ran them. */
  work(workloads = this.workloads()): string {
    const rows = this.measurement.workloads
      .filter(({ name }) => workloads.includes(name))
      .map(({ name, description }) => [code(name), description, String(this.runs(name))]);
    return `${this.command()}\n\n${table(['Workload', 'Work', 'Runs'], rows)}`;
  }

  /** `off` is the same suite with huge pages off. */
  targets(off?: Sheet): string {
    const rows = this.measurement.targets.map((target) => {
      const { name, bound, goal, unit } = target;
      const twin = off?.measurement.targets.find((each) =>
        [name, `${name}, huge pages off`].includes(each.name),
      );
      const other = twin && twin.goal !== goal ? `; ${twin.goal}${twin.unit} with them off` : '';
      return [
        name,
        `${bound} ${goal}${unit}${other}`,
        verdictOf(target),
        ...(off ? [twin ? verdictOf(twin) : '–'] : []),
      ];
    });
    return table(['Measure', 'Target', 'Measured', ...(off ? ['With huge pages off'] : [])], rows);
  }

  runs(workload: string): number {
    return Math.max(
      0,
      ...measuredIn(this.measurement, workload).map(({ seconds }) => seconds.samples.length),
    );
  }

  #result(workload: string, allocator: string): Measurement['results'][number] | undefined {
    return this.measurement.results.find(
      (each) => each.workload === workload && each.allocator === allocator,
    );
  }
}

/** Gives the result that is stored as bench/results/NAME.json. */
export type Sheets = (name: string) => Sheet;

/** By the name that a page of the manual gives each. */
export type Figures = Record<string, string>;

/** A suite's result, and its result with huge pages off. */
export function bothWays(sheets: Sheets, name: string): [on: Sheet, off: Sheet] {
  return [sheets(name), sheets(`${name}-no-huge-pages`)];
}
