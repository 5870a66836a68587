import type { Allocator } from '../allocators/catalogue.js';
import { HeapsmithError, invalid, UsageError } from '../errors.js';
import type { MeasureOptions } from './runner.js';
import type { OwnBuild } from './workload.js';

export type Scale = 'quick' | 'default' | 'full';

/** What every suite takes. */
export interface BenchOptions extends MeasureOptions {
  /** Small sizes and few repeats, for a look in seconds. */
  quick?: boolean | undefined;
  /** The sizes at which the targets are judged. */
  full?: boolean | undefined;
}

/** The options that only some suites take, and what the others say of each. */
const SPECIAL = {
  maxSize: 'has no top size; leave --max-size out',
  seed: 'makes no programs; leave --seed out',
  programs: 'makes no programs; leave --programs out',
  program: 'makes no programs; leave --program out',
};

export function scaleOf(options: BenchOptions, takes: readonly (keyof typeof SPECIAL)[] = []): Scale {
  if (typeof options !== 'object' || options === null) throw invalid('options', 'an object', options);
  for (const [name, refusal] of Object.entries(SPECIAL))
    if (name in options && !takes.some((taken) => taken === name))
      throw new UsageError(`this suite ${refusal}`);
  if (options.quick && options.full) throw new UsageError('quick and full exclude each other; choose one');
  if (options.quick) return 'quick';
  return options.full ? 'full' : 'default';
}

/** Picks one of three amounts, by scale. */
export function scaler(scale: Scale): (quick: number, usual: number, full: number) => number {
  return (quick, usual, full) => ({ quick, default: usual, full })[scale];
}

/** A contender that the workload itself selects, by `HEAPSMITH_HEAP`. */
export function inProcess(name: string): Allocator {
  return {
    name,
    kind: 'in-process',
    summary: 'called directly by the workload',
    library: { from: 'workload' },
    variables: { HEAPSMITH_HEAP: name },
  };
}

/** The same for code that is not Heapsmith's, and so has a version of its own. */
export function peerInProcess(name: string, version: string): Allocator {
  return { ...inProcess(name), library: { from: 'workload', version } };
}

export interface Built {
  program: string;
  /** That of the peer in it. */
  version: string;
}

/** A contender that is a build of its own, or that could not be built. */
export async function ownBuild(name: string, build: () => Promise<Built>): Promise<OwnBuild> {
  try {
    const { program, version } = await build();
    const allocator = peerInProcess(name, version);
    return { allocator, library: undefined, adapt: (command) => [program, ...command.slice(1)] };
  } catch (error) {
    if (!(error instanceof HeapsmithError)) throw error;
    return { allocator: inProcess(name), missing: error.message };
  }
}
