// Guards for what a tool's mere presence does not show: its modules, and the rights of this process.

import { readFileSync } from 'node:fs';
import { extname } from 'node:path';
import { need, needTool, needToRun } from './helpers.js';

export const NOBODY = 65534;

/** How each interpreter is asked for a module, and how its scripts name one. */
const LANGUAGES = {
  perl: { loading: (name) => [`-M${name}`, '-e1'], names: /(?<=^use )[A-Z][\w:]*/gm },
  python3: { loading: (name) => ['-c', `import ${name}`], names: /(?<=^(import|from) )[\w.]+/gm },
  php: { loading: (name) => ['--ri', name] },
};

/** Distributions package many of an interpreter's own modules apart from it. */
export function needModules(context, interpreter, ...modules) {
  needTool(context, interpreter);
  for (const name of modules)
    needToRun(context, `${interpreter}'s ${name}`, [interpreter, ...LANGUAGES[interpreter].loading(name)]);
}

/** The interpreter of each script, in Perl or Python, and every module that it names. */
export function needScripts(context, ...paths) {
  for (const path of paths) {
    const interpreter = { '.pl': 'perl', '.py': 'python3' }[extname(path)];
    needModules(
      context,
      interpreter,
      ...(readFileSync(path, 'utf8').match(LANGUAGES[interpreter].names) ?? []),
    );
  }
}

/** The start of a command that cannot write where a file's mode forbids it, as root otherwise can. */
export function withoutOverride(context) {
  if (process.getuid() !== 0) return [];
  const prefix = ['setpriv', '--bounding-set=-dac_override'];
  needTool(context, 'setpriv');
  needToRun(context, 'the right to drop a capability', [...prefix, 'true']);
  return prefix;
}

/** The start of a command whose mounts no other process sees. */
export function withOwnMounts(context) {
  const prefix = ['unshare', '--mount', ...(process.getuid() === 0 ? [] : ['--map-root-user'])];
  for (const tool of ['unshare', 'mount']) needTool(context, tool);
  needToRun(context, 'the right to make a mount namespace', [...prefix, 'true']);
  return prefix;
}

/** The start of a command that runs as an ordinary user, other than the one who runs the tests. */
export function asNobody(context) {
  const prefix = ['setpriv', `--reuid=${NOBODY}`, `--regid=${NOBODY}`, '--clear-groups'];
  need(context, process.getuid() === 0, 'root');
  needTool(context, 'setpriv');
  needToRun(context, 'a Node that another user can run', [...prefix, process.execPath, '--version']);
  return prefix;
}
