// All that is built for x86_64 with glibc, on the oldest versions that it is for.

import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { profile } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import { byVersion } from '../../lib/platform.js';
import { cli, need, needPeers, needTool, run, scratch, succeed } from '../support/helpers.js';
import { withOwnMounts } from '../support/needs.js';
import { libraryPath, loaderOf, named, needFiles, oldGlibcs, sysroot } from '../support/systems.js';

const release = join(packageRoot, 'build/Release');
const built = (pattern) => readdirSync(release).filter((name) => pattern.test(name));
const libraries = built(/^lib.*\.so$/);

/** The symbols that a binary needs in a version that is past its family's in `newest`, or of another family. */
function tooNew(path, newest) {
  const { stdout } = succeed(['readelf', '--dyn-syms', '--wide', path]);
  const imports = [...stdout.matchAll(/ UND (\w+)@([A-Z]+)_(\S+)/g)];
  expect(imports.length).toBeGreaterThan(0);
  return imports
    .filter(([, , family, version]) => !/^\d/.test(version) || byVersion(version, newest[family] ?? '0') > 0)
    .map(([whole]) => whole);
}

describe('no binary needs a newer symbol than its oldest system has', () => {
  test.for([...libraries, '../targets/aarch64-linux-gnu/libanvil.so'])('%s', (name, context) => {
    needTool(context, 'readelf');
    needFiles(context, join(release, name));
    expect(tooNew(join(release, name), { GLIBC: '2.17' })).toEqual([]);
    expect(succeed(['readelf', '--dynamic', join(release, name)]).stdout).not.toMatch(
      /lib(pthread|dl|m|gcc_s)\.so/,
    );
  });

  test.for(built(/^(heapsmith|workload-)/))('%s', (name, context) => {
    needTool(context, 'readelf');
    const ofRhel8 = { GLIBC: '2.28', GLIBCXX: '3.4.25', CXXABI: '1.3.11', GCC: '7.0.0' };
    expect(tooNew(join(release, name), ofRhel8)).toEqual([]);
  });
});

describe.for(named(oldGlibcs))('on %s', ([, system]) => {
  const printed = (context, command, variables) => {
    const { stdout, stderr } = succeed(system.command(context, command, variables));
    expect(stderr).toBe('');
    return stdout;
  };

  describe.for(libraries)('%s', (name) => {
    const LD_PRELOAD = join(release, name);

    test('does not make a program seem to have threads', (context) => {
      expect(printed(context, ['alone'], { LD_PRELOAD })).toBe('1 argument, pthread_create absent\n');
    });

    test('serves a plugin that brings threads and thread-local storage', (context) => {
      expect(printed(context, ['plugin-host', system.program('libplugin.so')], { LD_PRELOAD })).toBe(
        'done\n',
      );
    });
  });

  test('Brug loads an allocator in a program that has no libdl', (context) => {
    const variables = { LD_PRELOAD: system.library('brug'), BRUG_ALLOC: 'glibc' };
    expect(printed(context, ['alone'], variables)).toContain('1 argument');
  });

  const recording = (trace) => ({
    LD_PRELOAD: system.library('recorder'),
    HEAPSMITH_TRACE_FILE: trace,
    HEAPSMITH_TRACE_STACKS: '1',
  });

  function record(context, command) {
    const trace = join(scratch(), 'old.trace');
    printed(context, command, recording(trace));
    return trace;
  }

  test("the recorder walks a plugin's stack, out to the program", async (context) => {
    const trace = record(context, ['plugin-host', system.program('libplugin.so')]);
    const collapsed = join(scratch(), 'stacks');
    succeed([process.execPath, cli, 'profile', trace, '--collapsed', collapsed]);
    expect(readFileSync(collapsed, 'utf8')).toMatch(/main;plugin_leaks/);
  });

  test('the recorder does not read the maps for each place in generated code', (context) => {
    need(context, existsSync('/proc/self/io'), '/proc/self/io');
    const [, reads] = /syscr: (\d+)/.exec(
      printed(context, ['generated'], recording(join(scratch(), 'jit.trace'))),
    );
    expect(Number(reads)).toBeLessThan(2000);
  });

  test('the recorder gives a child that was made with no fork handlers a trace of its own', async (context) => {
    const trace = record(context, ['alone', 'fork']);
    const names = readdirSync(join(trace, '..'));
    expect(names).toEqual(['old.trace', expect.stringMatching(/^old\.trace\.\d+$/)]);
    expect(JSON.stringify(await profile(join(trace, '..', names[1])))).toContain('54321');
  });
});

describe('on glibc 2.28, with the libstdc++ of GCC 8', () => {
  /** Every process of the command gets that loader, so only the package's own programs can start. */
  function heapsmith(context, ...args) {
    const tool = 'glibc-2.28';
    needFiles(context, loaderOf(tool));
    needPeers(context);
    const script = join(import.meta.dirname, 'sources/with-loader.sh');
    const parts = [loaderOf(tool), join(sysroot(tool), 'usr/bin/ldd'), libraryPath(tool)];
    return run([...withOwnMounts(context), 'sh', script, ...parts, process.execPath, cli, ...args], {
      cwd: scratch(),
    });
  }

  test('doctor finds all of ours at work, and names each peer that is too new', (context) => {
    const { status, stdout } = heapsmith(context, 'doctor');
    expect(stdout).not.toContain('broken');
    expect(status).toBe(0);
    for (const name of ['jemalloc', 'mimalloc', 'mimalloc3', 'tcmalloc', 'brug-template'])
      expect(stdout).toMatch(
        new RegExp(
          `missing +${name} .*needs\\s+glibc\\s+2\\.\\d+,\\s+and\\s+this\\s+system\\s+has\\s+2\\.28`,
          's',
        ),
      );
  });

  test.for([
    ['general', 'anvil', '--workloads', 'containers,producer-consumer,start-up'],
    ['layers', 'lea'],
    ['pools', 'customnew'],
  ])('bench %s runs', ([suite, allocator, ...more], context) => {
    const { status, stdout } = heapsmith(
      context,
      'bench',
      suite,
      ...more,
      '--quick',
      '--runs',
      '1',
      '--json',
      '-',
      '--allocators',
      `glibc,jemalloc,${allocator}`,
    );
    expect(status).toBe(0);
    const { results } = JSON.parse(stdout);
    const statuses = (name) =>
      new Set(results.filter((each) => each.allocator === name).map((each) => each.status));
    expect(results.filter((each) => each.status === 'failed')).toEqual([]);
    expect(statuses(allocator)).toContain('ok');
    expect(statuses('jemalloc')).toEqual(new Set(['skipped']));
  });

  test('a program is recorded, profiled and replayed', (context) => {
    const trace = join(scratch(), 'tree.trace');
    const workload = [join(release, 'workload-replace'), '4', '16', '1', '1000'];
    for (const args of [
      ['record', '-o', trace, '--', ...workload],
      ['profile', trace],
      ['replay', trace, '--runs', '1', '--allocators', 'glibc,anvil'],
    ])
      expect(heapsmith(context, ...args)).toMatchObject({
        status: 0,
        stdout: expect.not.stringContaining('failed'),
      });
  });
});
