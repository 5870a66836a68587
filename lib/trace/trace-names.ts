// The files of one recording.

import { readdirSync, rmSync, statSync } from 'node:fs';
import { basename, dirname } from 'node:path';
import { byVersion } from '../platform.js';
import { tailOf } from './tail.js';
import { FATE, headIfTrace, type TraceHead, writeFate } from './trace-head.js';

/** `output`, `output.PID` and `output.PID.N`, in that order. The folder may be gone. */
export function namesAfter(output: string): string[] {
  const name = basename(output);
  return (statSync(dirname(output), { throwIfNoEntry: false }) ? readdirSync(dirname(output)) : [])
    .filter((each) => each.startsWith(name))
    .map((each) => each.slice(name.length))
    .filter((suffix) => /^(\.\d+){0,2}$/.test(suffix))
    .sort(byVersion)
    .map((suffix) => output + suffix);
}

/** Undefined for anything but a trace of that recording. */
export function headIn(recording: number | string | bigint, file: string): TraceHead | undefined {
  const head = headIfTrace(file);
  return head?.recording === BigInt(recording) ? head : undefined;
}

/**
 * For `heapsmith run` under the recorder, just before it becomes its command. It removes the traces of its own start, so
 * that the command's trace takes their name and Node's is not mistaken for it.
 */
export function withdrawOwnTraces(output: string): void {
  const recording = process.env.HEAPSMITH_TRACE_RECORDING || 0;
  const isOwn = (head: TraceHead | undefined): boolean =>
    head?.process === process.pid &&
    head.command.endsWith(`\0${process.argv.slice(2).join('\0')}\0`) &&
    /^(node|env)/.test(basename(head.command.split('\0')[0] ?? ''));
  try {
    for (const file of namesAfter(output).filter((each) => isOwn(headIn(recording, each)))) {
      // The mark tells the recorder that nothing is wrong.
      writeFate(file, FATE.replaced);
      for (const each of [file, tailOf(file)]) rmSync(each, { force: true });
    }
  } catch {
    // Then the command's trace gets the next name.
  }
}
