import { writeSync } from 'node:fs';
import { createRequire } from 'node:module';
import { isatty } from 'node:tty';
import type { Command } from 'commander';
import { HeapsmithError, messageOf, UsageError } from '../errors.js';
import { checkWritable } from '../files.js';
import { shortfallOf } from '../measure/shortfall.js';
import {
  EXPORT_FORMATS,
  type ExportFormat,
  type Report,
  renderReport,
  USUAL_WIDTH,
} from '../report/views.js';
import type { Diff } from '../trace/diff-result.js';

export type ExportOptions = Partial<Record<ExportFormat, string>>;

/** Its libraries take long to load, and `run` seldom needs them. */
function fitted(text: string): string {
  const { wrapped } = createRequire(import.meta.url)(
    '../report/wrapping.js',
  ) as typeof import('../report/wrapping.js');
  return wrapped(text, process.stderr.columns || USUAL_WIDTH);
}

/** Bypasses `process.stderr`, whose first use may leave a pipe non-blocking for a command that we exec. */
export function complain(message: string): void {
  const text = `heapsmith: ${message.replace(/[^\P{Cc}\n]/gu, '?')}`;
  try {
    writeSync(2, `${isatty(2) ? fitted(text) : text}\n`);
  } catch {
    // The terminal has hung up, or Ctrl-C has ended the pipe's reader. There may still be a result to save.
  }
}

/** Of processes that could not be looked into. In a `tree` that is usual, and no failure. */
export function tellUnread(unread: readonly { reason: string }[], tree = false): void {
  const most = 3;
  for (const { reason } of unread.slice(0, most))
    complain(tree ? `left out: ${reason.replace(/\. .*/, '')}` : reason);
  if (unread.length > most) complain(`and ${unread.length - most} more`);
  if (unread.length > 0 && !tree) process.exitCode = 1;
}

export function print(text: string): void {
  // A reader such as `head` may leave early, which is no error.
  if (process.stdout.listenerCount('error') === 0) {
    process.stdout.on('error', (error: NodeJS.ErrnoException) => {
      if (error.code === 'EPIPE') return;
      complain(`cannot write to stdout: ${error.message}`);
      process.exitCode = 1;
    });
  }
  process.stdout.write(text);
}

export function colourWanted(): boolean {
  return process.stdout.isTTY === true && !process.env.NO_COLOR && process.env.TERM !== 'dumb';
}

export function withExportOptions(command: Command): Command {
  for (const format of EXPORT_FORMATS) {
    command.option(`--${format} <file>`, `write the result as ${format}; - is stdout`);
  }
  return command;
}

function destinations(options: ExportOptions): [ExportFormat, string][] {
  return EXPORT_FORMATS.flatMap((format) =>
    options[format] === undefined ? [] : [[format, options[format]]],
  );
}

/** The options that are for the work itself. */
export function withoutExports<Options extends ExportOptions>(options: Options): Omit<Options, ExportFormat> {
  const { json, csv, markdown, html, ...rest } = options;
  return rest;
}

/** Refuses before the work what would fail after it. `inputs` must not be overwritten; `more` are further outputs. */
export function checkExports(
  options: ExportOptions,
  inputs: string[] = [],
  more: Record<string, string | undefined> = {},
): void {
  const taken = inputs.filter((input) => input !== '-');
  for (const [flag, file] of [...destinations(options), ...Object.entries(more)]) {
    if (file === undefined) continue;
    if (file === '-' && taken.includes(file))
      throw new UsageError(`--${flag} -: that is in use already; give each output a place of its own`);
    if (file !== '-') checkWritable(`--${flag}`, file, taken);
    taken.push(file);
  }
}

async function save(
  report: Report | Diff,
  format: ExportFormat,
  file: string,
  shortfall?: string,
): Promise<void> {
  const { describeKept, placeForPartial, saveFile } = await import('../save-file.js');
  const place = shortfall === undefined ? file : placeForPartial(file);
  if (shortfall === undefined || place === file) return saveFile(file, await renderReport(report, format));
  if ('results' in report && report.results.every(({ status }) => status === 'skipped'))
    return complain(describeKept(file, shortfall));
  saveFile(place, await renderReport(report, format));
  complain(describeKept(file, shortfall, place));
}

function whyLess(report: Report | Diff): string | undefined {
  if ('totals' in report) return report.totals.allocations === 0 ? 'the trace has no allocation' : undefined;
  return 'results' in report ? shortfallOf(report) : undefined;
}

interface Presenting {
  stdoutTaken?: boolean;
  brief?: boolean;
  interrupted?: boolean;
  /** It was read from a file, so nothing has failed just now. */
  stored?: boolean;
}

/**
 * Prints the table, unless an export has stdout, and writes every export that can be written. The report of work
 * that was interrupted, or has failed, goes beside a file that exists.
 */
export async function present(
  report: Report | Diff,
  options: ExportOptions,
  { stdoutTaken = false, brief = false, interrupted = false, stored = false }: Presenting = {},
): Promise<void> {
  const exports = destinations(options);
  const [onStdout = 'terminal'] = exports.find(([, file]) => file === '-') ?? [];
  for (const warning of report.warnings ?? []) complain(warning);
  if (!stdoutTaken)
    print(
      await renderReport(onStdout === 'terminal' ? { ...report, warnings: [] } : report, onStdout, {
        colour: colourWanted(),
        brief,
        width: process.stdout.isTTY ? process.stdout.columns || USUAL_WIDTH : undefined,
      }),
    );
  const shortfall = interrupted ? 'the runs were interrupted' : stored ? undefined : whyLess(report);
  const failures: string[] = [];
  for (const [format, file] of exports.filter(([, file]) => file !== '-')) {
    try {
      await save(report, format, file, shortfall);
    } catch (error) {
      failures.push(messageOf(error));
    }
  }
  if (failures.length > 0) throw new HeapsmithError(failures.join('; '));
}
