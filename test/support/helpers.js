import { spawnSync } from 'node:child_process';
import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, vi } from 'vitest';
import { catalogue, isBase } from '../../lib/allocators/catalogue.js';
import { allocatorEnvironment, allocatorPath } from '../../lib/allocators/environment.js';
import { findProgram } from '../../lib/allocators/interception.js';
import { locate } from '../../lib/allocators/locate.js';
import { checkPassTools } from '../../lib/compiler-pass.js';
import { packageRoot } from '../../lib/paths.js';
import { byVersion } from '../../lib/platform.js';
import { TRIALS } from './trials.js';

export const cli = join(packageRoot, 'dist/lib/cli/main.js');
export const fixture = (name) => join(packageRoot, 'test/fixtures', name);
export const native = (name) => join(packageRoot, 'build-tests/bin', name);

/** Skips a test, by name, where something optional is absent. In CI that is a failure. */
export function need(context, present, what) {
  if (present) return;
  if (process.env.CI) throw new Error(`${what} is missing`);
  context.skip(`${what} is missing`);
}

const tried = new Map();

/** For what only trying can tell, such as a module or a right: `command` must succeed. Gives what it printed. */
export function needToRun(context, what, command) {
  const key = JSON.stringify(command);
  if (!tried.has(key)) tried.set(key, run(command));
  need(context, tried.get(key).status === 0, what);
  return tried.get(key).stdout;
}

export function needTool(context, tool) {
  need(context, findProgram(tool), tool);
  const { args, least, what = `${tool} ${least} or later`, with: others = [] } = TRIALS[tool] ?? {};
  const printed = args && needToRun(context, what, [tool, ...args]);
  if (least) need(context, byVersion(/\d+\.\d+/.exec(printed)?.[0] ?? '0', least) >= 0, what);
  for (const other of others) needTool(context, other);
}

export const nativeTestsBuilt = existsSync(native('preloaded'));
export const needNativeTests = (context) => need(context, nativeTestsBuilt, 'the cmake build of the tests');

/** The programs that test/native/CMakeLists.txt leaves out where the compiler lacks a part. */
const PARTS = {
  'main-static': 'a static libc',
  'unit-asan-ubsan': 'the runtime of ASan or UBSan',
  'unit-tsan': 'the runtime of TSan',
};

export function needNative(context, program) {
  needNativeTests(context);
  if (program in PARTS) need(context, existsSync(native(program)), PARTS[program]);
}

export function isInstalled(name) {
  try {
    return Boolean(locate(catalogue.find((allocator) => allocator.name === name)));
  } catch {
    return false;
  }
}

export function needPeers(context) {
  for (const name of ['jemalloc', 'mimalloc', 'tcmalloc']) need(context, isInstalled(name), name);
}

export function needPass(context) {
  try {
    checkPassTools();
  } catch (error) {
    need(context, false, `a tool (${error.message})`);
  }
  needTool(context, 'cmake');
}

export function run([command, ...args], { env, ...options } = {}) {
  const limits = { timeout: 170_000, killSignal: 'SIGKILL', maxBuffer: 1 << 28 };
  return spawnSync(command, args, {
    encoding: 'utf8',
    ...limits,
    ...options,
    env: { ...process.env, ...env },
  });
}

/** Runs a command that must succeed. */
export function succeed(command, options) {
  const result = run(command, options);
  const status = result.signal ?? result.status;
  expect(status, `${command.join(' ')}\n${result.stdout}${result.stderr}`.slice(0, 6000)).toBe(0);
  return result;
}

export const heapsmith = (args, options) => run([process.execPath, cli, ...args], options);

export function scratch() {
  const directory = mkdtempSync(join(tmpdir(), 'heapsmith-test-'));
  onTestFinished(() => rmSync(directory, { recursive: true, force: true }));
  return directory;
}

/** Gives the test a TMPDIR of its own. The result lists the processes that are at work under it. */
export function watchTemporary() {
  const directory = scratch();
  vi.stubEnv('TMPDIR', directory);
  onTestFinished(() => vi.unstubAllEnvs());
  return () => run(['sh', '-c', 'find /proc/[0-9]*/cwd -maxdepth 0 -lname "$0/*"', directory]).stdout;
}

/** Each of our libraries in the catalogue, and how they stack. */
export const ourLibraries = catalogue
  .filter(({ library }) => library.from === 'build')
  .flatMap((allocator) => {
    const bases = catalogue.filter((row) => isBase(row) && row.library.from !== 'libc');
    const own = { brug: bases.map(({ name }) => name), customnew: ['brug', 'anvil'] }[allocator.name] ?? [];
    return [undefined, ...own].map((base) => ({
      allocator,
      base,
      label: base ? `${allocator.name} over ${base}` : allocator.name,
      environment(context) {
        if (allocator.mode) needPeers(context);
        if (base) need(context, isInstalled(base), base);
        return allocatorEnvironment(allocator.name, { base });
      },
    }));
  })
  .concat({
    allocator: catalogue.find(({ name }) => name === 'brug'),
    base: 'customnew',
    label: 'brug over customnew',
    environment: () => ({ LD_PRELOAD: `${allocatorPath('brug')}:${allocatorPath('customnew')}` }),
  });

/** Runs `work(heapsmith, ...args)` in a Node process of its own, with `gc`, and gives its result. */
export function inNode(work, args = [], env = {}) {
  const entry = JSON.stringify(join(packageRoot, 'dist/lib/index.js'));
  const script = `Promise.resolve((${work})(require(${entry}), ...${JSON.stringify(args)})).then((value) => console.log(JSON.stringify(value)))`;
  return JSON.parse(succeed([process.execPath, '--expose-gc', '-e', script], { env }).stdout);
}
