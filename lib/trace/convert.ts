import { existsSync, realpathSync, renameSync, statSync } from 'node:fs';
import { resolve } from 'node:path';
import { UsageError } from '../errors.js';
import { checkWritable, removedAfter } from '../files.js';
import { checkOptions, text } from '../options.js';
import { runEngine } from './engine.js';
import { LOCK_OPTIONS, type LockOptions, lockRule } from './locks.js';
import { findFormat, TRACE_FORMATS, type TraceFormat, withSource } from './source.js';

export interface ConvertOptions extends LockOptions {
  /** By default it is told from the first line. */
  from?: TraceFormat | undefined;
  /** By default text becomes `trace`, and a trace `memtrace`. */
  to?: Exclude<TraceFormat, 'layer'> | undefined;
}

export interface Conversion {
  from: TraceFormat;
  to: TraceFormat;
  events: number;
  warnings: string[];
}

/** Converts a trace between formats. `-` is stdin or stdout; an output file appears only once it is whole. */
export async function convert(
  input: string,
  output: string,
  options: ConvertOptions = {},
): Promise<Conversion> {
  checkOptions(options, { from: text, to: text, ...LOCK_OPTIONS });
  const chosen = options.to && findFormat('to', options.to, ['trace', 'memtrace', 'ops', 'lockops']);
  if (output !== '-') checkWritable('output', output, [input]);
  return withSource(input, options.from, async (source) => {
    const { survey } = source;
    const to = chosen ?? (source.format === 'trace' ? 'memtrace' : 'trace');
    if (survey.sampleBytes > 0 && to !== 'trace')
      source.warnings.push(`${input} is sampled, and the text has only the blocks that were taken`);
    if (to === 'trace' && output === '-' && process.stdout.isTTY)
      throw new UsageError('a trace is binary; give it a file with -o, or choose a text format with --to');
    const inferred = survey.accesses > 0 ? 'fine' : 'coarse';
    const [, rule] = lockRule(
      options,
      source,
      to === 'lockops' && survey.locks === 0 ? inferred : 'recorded',
    );
    const direct = output === '-' || (existsSync(output) && !statSync(output).isFile());
    const target = !direct && existsSync(output) ? realpathSync(output) : resolve(output);
    const written = output === '-' ? output : `${target}${direct ? '' : `.${process.pid}.partial`}`;
    const write = async (): Promise<void> => {
      const format = to === 'trace' ? -1 : TRACE_FORMATS.indexOf(to);
      await runEngine(['export', source.path, survey.events, ...rule, format, written], {
        subject: input,
        passOutput: true,
      });
      if (!direct) renameSync(written, target);
    };
    await (direct ? write() : removedAfter(written, write));
    return { from: source.format, to, events: survey.events, warnings: source.warnings };
  });
}
