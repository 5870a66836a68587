import { createRequire } from 'node:module';
import type { NativeJeffClass } from './addon/compacting.js';
import type { HeapFunctions, ReservationFunctions } from './addon/heaps.js';
import { HeapsmithError, messageOf } from './errors.js';
import { builtFile, HOW_TO_BUILD } from './paths.js';

/** What a finished process wrote to descriptors 1, 2 and 3. */
export interface ProcessOutput {
  stdout: string;
  stderr: string;
  report: string;
}

/** The Anvil that is this process's `malloc`. */
export interface ProcessAnvil {
  path: string;
  liveBytes: number;
  keptBytes: number;
  returnedBytes: number;
}

/** See native/addon/child.hpp, process.hpp and own_anvil.hpp. */
interface Addon extends HeapFunctions, ReservationFunctions {
  Jeff: NativeJeffClass;
  startChild(command: readonly string[], environment: readonly string[]): number;
  watchChild(pid: number): number;
  endChild(pid: number): ProcessOutput;
  pageFaultSeconds(): Promise<number>;
  fileRights(path: string): { nosuid: boolean; capabilities: Buffer };
  processAnvil(): ProcessAnvil | undefined;
  askAnvilToWrite(name: string): Promise<{ error: number; bytes: Buffer }>;
  askAnvilToChange(key: string, value: string): number;
  replaceProcess(
    command: readonly Buffer[],
    settings: readonly string[],
    descriptors: readonly number[],
  ): never;
}

let loaded: Addon | undefined;

/** Loads on first use, so that `doctor` and `--help` work where the build has failed. */
export function addon(): Addon {
  if (!loaded) {
    const path = builtFile('heapsmith.node');
    try {
      loaded = createRequire(import.meta.url)(path) as Addon;
    } catch (error) {
      throw new HeapsmithError(
        `the addon does not load (${messageOf(error)}). It may have been built for a newer system. ${HOW_TO_BUILD}`,
      );
    }
  }
  return loaded;
}
