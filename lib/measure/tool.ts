import { HeapsmithError, NOT_FOUND } from '../errors.js';
import { builtFile } from '../paths.js';
import { runChild } from './child.js';
import type { LauncherReport } from './launcher.js';

/** Runs a tool, unmeasured. Like a run, it and all that it starts end with this thread. */
export async function runTool(command: readonly string[], cwd: string): Promise<void> {
  const { stderr, report } = await runChild(
    [builtFile('heapsmith-launcher'), '--directory', cwd, '--', ...command],
    Object.entries(process.env).map(([name, value]) => `${name}=${value}`),
  );
  const ending = report ? (JSON.parse(report) as LauncherReport) : undefined;
  if (ending?.exitCode === 0 && ending.signal === 0) return;
  const absent =
    ending?.exitCode === NOT_FOUND && stderr.startsWith(`cannot run ${command[0]}: No such file`);
  throw new HeapsmithError(
    absent
      ? `${command[0]} is not installed; install it`
      : `Command failed: ${command.join(' ')}\n${stderr}`.trim(),
  );
}
