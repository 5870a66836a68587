// Figures that a load prints.

import { stripVTControlCharacters } from 'node:util';
import { invalid, messageOf } from '../errors.js';
import { checked } from '../options.js';
import * as z from '../zod.js';

export interface LoadFigure {
  name: string;
  /** Its first group holds the number. The last match in the load's output counts. */
  pattern: string | RegExp;
  better: 'higher' | 'lower';
}

const figureName = z
  .string('a name that starts with a letter, of up to 20 letters, digits or . _ / % -')
  .regex(/^\p{L}[\p{L}\p{N} ._/%-]{0,19}$/u);
const direction = z.enum(['higher', 'lower'], 'higher or lower');
const anyPattern = z.union([z.string(), z.instanceof(RegExp)], 'a regular expression as its pattern');

const NUMBER = /^\s*((?:\d{1,3}(?:,\d{3})+|\d*)\.?\d*(?:e[+-]?\d+)?) ?([\p{L}]*)\s*$/iu;
/** Tools change the unit with the size of a figure. Times become milliseconds. */
const SCALES = new Map([
  ['', 1],
  ['k', 1e3],
  ['K', 1e3],
  ['M', 1e6],
  ['ns', 1e-6],
  ['us', 1e-3],
  ['µs', 1e-3],
  ['μs', 1e-3],
  ['ms', 1],
  ['s', 1e3],
]);

function compiled(pattern: string | RegExp): RegExp {
  return new RegExp(pattern, [...new Set(`gm${typeof pattern === 'string' ? '' : pattern.flags}`)].join(''));
}

function checkPattern(pattern: string | RegExp): void {
  let expression: RegExp;
  try {
    expression = compiled(pattern);
  } catch (error) {
    throw invalid('figure', `a regular expression (${messageOf(error)})`, pattern);
  }
  if (new RegExp(`${expression.source}|`, expression.flags).exec('')?.length === 1)
    throw invalid('figure', 'a pattern with the number in brackets, such as ([0-9.]+) requests', pattern);
}

export function checkFigures(figures: readonly LoadFigure[]): void {
  for (const [index, figure] of figures.entries()) {
    const name = checked('figure', figureName, figure?.name);
    if (figures.findIndex((other) => other.name === name) < index)
      throw invalid('figure', 'a name of its own for each', name);
    checked('figure', direction, figure.better);
    checkPattern(checked('figure', anyPattern, figure.pattern));
  }
}

/** Undefined where there is no match, or that is no number. */
export function readFigure({ pattern }: LoadFigure, output: string): number | undefined {
  const match = [...stripVTControlCharacters(output).replace(/\r\n?/g, '\n').matchAll(compiled(pattern))].at(
    -1,
  );
  const [, digits = '', unit = ''] = NUMBER.exec(match?.[1] ?? '') ?? [];
  const value = Number.parseFloat(digits.replaceAll(',', '')) * (SCALES.get(unit) ?? Number.NaN);
  return Number.isFinite(value) ? value : undefined;
}
