// Has the runtimes of a recording name their generated code, and tidies up after them.

import { existsSync, readdirSync, rmSync, statSync } from 'node:fs';
import { basename } from 'node:path';
import type { RecordedTrace } from './recorded-traces.js';

const NODE_FLAGS = '--perf-basic-prof-only-functions --interpreted-frames-native-stack';
const JAVA_FLAGS = '-XX:+PreserveFramePointer';

export function scriptVariables({
  NODE_OPTIONS,
  JAVA_TOOL_OPTIONS,
}: NodeJS.ProcessEnv): Record<string, string> {
  return {
    PYTHONPERFSUPPORT: '1',
    NODE_OPTIONS: [NODE_FLAGS, NODE_OPTIONS].filter(Boolean).join(' '),
    JAVA_TOOL_OPTIONS: [JAVA_TOOL_OPTIONS, JAVA_FLAGS].filter(Boolean).join(' '),
  };
}

const mapOf = (process: number): string => `/tmp/perf-${process}.map`;

function removeQuietly(files: () => string[]): void {
  try {
    for (const file of files()) rmSync(file, { force: true });
  } catch {
    // They are another user's, and do no harm.
  }
}

/** The traces have the names now. Maps that the user had asked for stay, as do those of live processes. Gives warnings. */
export function tidyAfterRuntimes(traces: readonly RecordedTrace[], since: number): string[] {
  const named = traces.filter(
    ({ process }) => (statSync(mapOf(process), { throwIfNoEntry: false })?.mtimeMs ?? 0) >= since - 1000,
  );
  const wereWanted =
    Boolean(process.env.PYTHONPERFSUPPORT) || /--perf-basic/.test(process.env.NODE_OPTIONS ?? '');
  const ended = new Set(
    named
      .filter(
        ({ process, command }) =>
          !wereWanted && !/--perf-basic|-X ?perf\b/.test(command) && !existsSync(`/proc/${process}`),
      )
      .map(({ process }) => process),
  );
  for (const each of ended) removeQuietly(() => [mapOf(each)]);
  // V8 also leaves a log of no use in its folder.
  removeQuietly(() =>
    readdirSync('.').filter((name) =>
      ended.has(Number(/^isolate-0x[0-9a-f]+-(\d+)-v8\.log$/.exec(name)?.[1])),
    ),
  );
  const programs = new Set(traces.map(({ command }) => basename(command.split(' ')[0] ?? '')));
  return named.length > 0 || programs.has('java') || traces.length === 0
    ? []
    : [
        `${[...programs].slice(0, 3).join(', ')} named no function of a script, so the stacks are native ones. --script-frames needs Node, a HotSpot JVM, or Python 3.12 or later without -E or -I`,
      ];
}
