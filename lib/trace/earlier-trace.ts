// The trace that a recording is to replace. It waits under another name until the new one has proved sound.

import { existsSync, renameSync, rmSync, statSync } from 'node:fs';
import { CANNOT_EXECUTE, HeapsmithError, messageOf, NOT_FOUND, UsageError } from '../errors.js';
import { checkWritable } from '../files.js';
import { describeKept, nameBeside } from '../save-file.js';
import type { Recording } from './record.js';
import { tailOf } from './tail.js';
import { FATE, firstBytes, MAGIC } from './trace-head.js';
import { headIn } from './trace-names.js';

function moveTrace(from: string, to: string): void {
  renameSync(from, to);
  if (existsSync(tailOf(from))) renameSync(tailOf(from), tailOf(to));
}

/** A program that ran and then failed, or was stopped, has left the trace that was asked for. */
function whyLess({ exitCode, traces }: Recording, output: string, recording: number): string | undefined {
  if (exitCode === CANNOT_EXECUTE || exitCode === NOT_FOUND) return 'the command could not be started';
  const own = traces.find(({ file }) => file === output);
  if (!own) return 'nothing was recorded';
  if (own.bypass) return 'the recorder was bypassed';
  return headIn(recording, output)?.fate === FATE.outOfRoom
    ? 'there was no room for the whole trace'
    : undefined;
}

/** Gives the name that the new trace has from now on, if there is one. */
function putBack(earlier: string, output: string): string | undefined {
  const beside = statSync(output, { throwIfNoEntry: false })?.size
    ? nameBeside(output, 'partial')
    : undefined;
  if (beside) moveTrace(output, beside);
  moveTrace(earlier, output);
  return beside;
}

/** Gives `work` the name `output` to record to. The earlier file is moved, not emptied: a process may still be writing it. */
export async function replacingTrace(
  output: string,
  recording: number,
  work: () => Promise<Recording>,
): Promise<Recording> {
  checkWritable('output', output);
  if (!existsSync(output)) return work();
  if (!statSync(output).isFile() || !MAGIC.startsWith(firstBytes(output, MAGIC.length).toString()))
    throw new UsageError(`${output} exists and is not a trace; choose another name, or remove it`);
  let earlier: string;
  try {
    earlier = nameBeside(output, 'earlier');
    moveTrace(output, earlier);
  } catch (error) {
    throw new HeapsmithError(`cannot replace ${output}: ${messageOf(error)}; choose another name`);
  }
  const made = await work().catch((error: unknown) => {
    putBack(earlier, output);
    throw error;
  });
  const why = whyLess(made, output, recording);
  if (why === undefined) {
    for (const file of [earlier, tailOf(earlier)]) rmSync(file, { force: true });
    return made;
  }
  const beside = putBack(earlier, output);
  return {
    ...made,
    traces: made.traces.map((trace) =>
      trace.file === output && beside ? { ...trace, file: beside } : trace,
    ),
    warnings: [...made.warnings, describeKept(output, why, beside)],
    keptEarlier: true,
  };
}
