import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, cpSync, existsSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { whyNotIntercepted } from '../../lib/allocators/interception.js';
import { allocatorPath, catalogue } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import {
  cli,
  heapsmith,
  isInstalled,
  native,
  need,
  needNative,
  run,
  scratch,
  succeed,
} from '../support/helpers.js';

const inShell = (script) => succeed(['bash', '-c', script, 'bash', process.execPath, cli]).stdout;

/** A second installation, with only the named parts. */
function install(name, parts) {
  const root = join(scratch(), name);
  mkdirSync(root);
  for (const part of ['package.json', 'binding.gyp', 'dist', ...parts]) {
    cpSync(join(packageRoot, part), join(root, part), { recursive: true });
  }
  symlinkSync(join(packageRoot, 'node_modules'), join(root, 'node_modules'));
  const env = { XDG_CACHE_HOME: scratch() };
  return {
    root,
    heapsmith: (args, more) =>
      run(['node', join(root, 'dist/lib/cli/main.js'), ...args], { env: { ...env, ...more } }),
  };
}

describe('run', () => {
  test('uses brug by default, and passes stdio and the exit status through', () => {
    const script = 'cat; grep -c libbrug /proc/$$/maps >&2; exit 42';
    const { status, stdout, stderr } = heapsmith(['run', '--', 'sh', '-c', script], { input: 'in' });
    expect({ status, stdout }).toEqual({ status: 42, stdout: 'in' });
    expect(stderr).toMatch(/^[1-9]\n$/);
  });

  test("leaves the command's arguments alone, whatever their bytes", () => {
    expect(heapsmith(['run', 'printf', '%s|', '--base', '$HOME *', '', '--']).stdout).toBe(
      '--base|$HOME *||--|',
    );
    expect(inShell('"$@" run -- printf %s $\'\\xff\' | od -An -tx1').trim()).toBe('ff');
  });

  test('passes other descriptors on, and none of its own', () => {
    expect(inShell('"$@" run -- cat /dev/fd/3 <(echo two) 3< <(echo one)')).toBe('one\ntwo\n');
    expect(inShell('"$@" run -- ls /proc/self/fd | cat')).toBe(inShell('ls /proc/self/fd | cat'));
  });

  test('leaves signals and descriptor flags as a shell would', () => {
    const show = "grep -hE '^(Sig(Blk|Ign)|flags)' /proc/self/status /proc/self/fdinfo/{0,1,2} 2>&1 | cat";
    expect(inShell(`echo | "$@" run -- ${show}`)).toBe(inShell(`echo | ${show}`));
  });

  test.for(['SIGTERM', 'SIGINT', 'SIGUSR1', 'SIGKILL'])('lets %s reach the command', async (signal) => {
    const child = spawn(process.execPath, [cli, 'run', '--', 'sh', '-c', 'echo $$; exec sleep 60']);
    const [pid] = await once(child.stdout, 'data');
    child.kill(signal);
    expect(await once(child, 'exit')).toEqual([null, signal]);
    expect(Number(pid)).toBe(child.pid);
  });

  test('gives the statuses of a shell for what cannot be run', () => {
    expect(heapsmith(['run', '--', 'no-such-command'])).toMatchObject({
      status: 127,
      stderr: expect.stringContaining('not found'),
    });
    expect(heapsmith(['run', '--', join(packageRoot, 'package.json')]).status).toBe(126);
  });

  test('says why nothing is intercepted, and still runs the command', (context) => {
    needNative(context, 'main-static');
    const result = heapsmith(['run', '--', native('main-static')]);
    expect(result).toMatchObject({ status: 0, stdout: 'static\n' });
    expect(result.stderr).toMatch(/nothing is intercepted.*statically linked/);
    expect(heapsmith(['run', '--', native('main-own-allocator')]).stderr).toMatch(/its own allocator/);

    const script = join(scratch(), 'script');
    writeFileSync(script, `#!/usr/bin/env ${native('main-static')}\n`, { mode: 0o755 });
    expect(whyNotIntercepted(script)).toMatch(/main-static is statically linked/);
  });

  test('works from a path with a space and a colon, and keeps LD_PRELOAD', () => {
    const installed = install('my tools: $v2', ['build/Release/libbrug.so', 'build/Release/heapsmith.node']);
    const { stdout, stderr } = installed.heapsmith(['run', '--', 'cat', '/proc/self/maps'], {
      LD_PRELOAD: 'libanl.so.1',
    });
    expect(stderr).toBe('');
    expect(stdout).toContain('my tools: $v2/build/Release/libbrug.so');
    expect(stdout).toContain('libanl.so');
    expect(installed.heapsmith(['env', 'brug']).stdout).toMatch(/^LD_PRELOAD=[\w./-]+\n$/);
  });
});

test('path prints a library or the headers', () => {
  expect(heapsmith(['path', 'brug']).stdout).toBe(`${allocatorPath('brug')}\n`);
  expect(existsSync(join(heapsmith(['path', 'include']).stdout.trim(), 'heapsmith/preload.hpp'))).toBe(true);
});

test('env prints lines that a shell can use', (context) => {
  need(context, isInstalled('jemalloc'), 'jemalloc');
  expect(heapsmith(['env', 'jemalloc-thp']).stdout).toBe(
    `LD_PRELOAD=${allocatorPath('jemalloc')}\nMALLOC_CONF=thp:always\n`,
  );
  expect(inShell('env $("$@" env brug --base jemalloc) cat /proc/self/maps')).toMatch(
    /libjemalloc.*libbrug/s,
  );
});

describe('doctor', () => {
  test('tries every allocator', () => {
    const { status, stdout } = heapsmith(['doctor']);
    expect(status).toBe(0);
    for (const { name } of catalogue) {
      expect(stdout).toMatch(new RegExp(`^${isInstalled(name) ? 'ok' : 'missing'} +${name} `, 'm'));
    }
  });

  test('names the remedy where nothing is built', () => {
    const { status, stdout } = install('unbuilt', []).heapsmith(['doctor']);
    expect(status).toBe(1);
    expect(stdout).toMatch(/^broken +brug +libbrug.so is not built.*npm run install/m);
  });

  test('finds a library that is there but does not load', () => {
    const installed = install('damaged', ['build/Release']);
    mkdirSync(join(installed.root, 'vendor/mimalloc'), { recursive: true });
    copyFileSync(cli, join(installed.root, 'vendor/mimalloc/libmimalloc.so.2'));
    rmSync(join(installed.root, 'build/Release/libmremap.so'));
    const { stdout } = installed.heapsmith(['doctor']);
    expect(stdout).toMatch(/^missing +mimalloc .*does not work here/m);
    expect(stdout).toMatch(/^ok +brug /m);
    const bench = installed.heapsmith(
      'bench realloc --quick --workloads start-up --allocators glibc,mremap'.split(' '),
    );
    expect(bench.stdout).toMatch(/mremap skipped: libmremap.so is not built/);
  });
});

test.for([
  [[]],
  [['nonsense']],
  [['run']],
  [['run', '--allocator', 'nope', '--', 'true']],
  [['path']],
  [['env', 'x']],
])('heapsmith %j is a usage error', ([args]) => {
  const { status, stdout, stderr } = heapsmith(args);
  expect({ status, stdout }).toEqual({ status: 2, stdout: '' });
  expect(stderr).not.toMatch(/^$|\n +at /);
});
