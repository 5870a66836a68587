import { statSync } from 'node:fs';
import { UsageError } from '../errors.js';
import { checkWritable } from '../files.js';
import { checked, text } from '../options.js';
import { isStream, saveFile } from '../save-file.js';
import { surveyOf } from '../trace/engine.js';
import { keepSymbols } from '../trace/symbol-files.js';
import { headOf } from '../trace/trace-head.js';
import { readFrom } from './inspector.js';
import { folderOf, type Target, targetOf } from './processes.js';

export interface Snapshot {
  file: string;
  samples: number;
  /** The mean gap between them. */
  sampleBytes: number;
  liveBytes: number;
  /** An estimate of those that are older than the sampling, and so in no sample. */
  olderBytes: number;
}

export async function snapshotOf(target: Target, file: string): Promise<Snapshot> {
  saveFile(file, await readFrom(target, 'snapshot'));
  const { events, sampleBytes, snapshot, tree } = await surveyOf(file, file);
  const used = new Set(tree.frames.map(([module]) => module - 1));
  await keepSymbols(
    tree.modules.filter((_, index) => used.has(index)),
    folderOf(target),
  );
  const [liveBytes = 0, olderBytes = 0] = snapshot;
  return { file, samples: events, sampleBytes, liveBytes, olderBytes };
}

/** Writes the sampled blocks of a running process as a trace, for `profile` and `diff`. */
export async function anvilSnapshot(pid: number, file: string): Promise<Snapshot> {
  const target = targetOf(pid);
  checkWritable('output', checked('output', text, file));
  if (file === '-' || isStream(file))
    throw new UsageError(`output ${file}: that is no plain file; give a file name`);
  if (statSync(file, { throwIfNoEntry: false })?.size && !headOf(file))
    throw new UsageError(`output ${file}: that exists, and is not a trace; choose another name`);
  return snapshotOf(target, file);
}
