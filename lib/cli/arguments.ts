// Parsers and options that several commands share.

import { type Command, InvalidArgumentError } from 'commander';
import { invalid } from '../errors.js';
import type { LoadFigure } from '../measure/load-figures.js';

export function list(text: string): string[] {
  return text
    .split(',')
    .map((name) => name.trim())
    .filter(Boolean);
}

export function repeated(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}

export function count(text: string): number {
  if (!/^\d+$/.test(text)) throw new InvalidArgumentError('Expected a whole number.');
  return Number(text);
}

export function decimal(text: string): number {
  if (!/^(\d+\.?\d*|\.\d+)%?$/.test(text)) throw new InvalidArgumentError('Expected a number, such as 0.5.');
  return Number.parseFloat(text);
}

/** From `NAME=higher:PATTERN` or `NAME=lower:PATTERN`. */
export function parseFigure(text: string): LoadFigure {
  const [, name, better, pattern] = /^([^=]*)=(higher|lower):(.+)$/is.exec(text) ?? [];
  if (name === undefined || pattern === undefined)
    throw invalid('figure', 'NAME=higher:PATTERN or NAME=lower:PATTERN', text);
  return { name: name.trim(), pattern, better: better?.toLowerCase() === 'higher' ? 'higher' : 'lower' };
}

export function withAllocatorsOption(command: Command): Command {
  return command.option('--allocators <a,b>', 'names, paths of libraries, or LABEL=PATH', list);
}

export function withMeasureOptions(command: Command): Command {
  return withAllocatorsOption(command)
    .option('--runs <n>', 'of each allocator, in shuffled order; an interval needs at least 4', count)
    .option('--base <name>', 'the allocator under brug and customnew: a stock one, or anvil')
    .option('--no-huge-pages', 'turn transparent huge pages off for every run');
}

export function example(...lines: string[]): string {
  return `\nExample:\n${lines.map((line) => `  ${line}`).join('\n')}`;
}
