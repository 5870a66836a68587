import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { allocatorEnvironment, profile, readAnvilStats } from '../../lib/index.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { heapsmith, needPeers, needTool, run, scratch, succeed } from '../support/helpers.js';
import { expectNear, service } from '../support/services.js';

const crate = heapsmith(['path', 'crate']).stdout.trim();
const env = { CARGO_TARGET_DIR: join(packageRoot, 'build/cargo') };
const cargo = (command, ...words) =>
  succeed(
    ['cargo', command, '--offline', '--locked', '--manifest-path', join(crate, 'Cargo.toml'), ...words],
    { env },
  );

/** A user's project, and the command that builds and runs it. */
function project(main, path = crate) {
  const cwd = scratch();
  mkdirSync(join(cwd, 'src'));
  const manifest = `[package]\nname = "user"\nversion = "0.1.0"\nedition = "2021"\n[dependencies]\n`;
  writeFileSync(join(cwd, 'Cargo.toml'), `${manifest}heapsmith = { path = ${JSON.stringify(path)} }\n`);
  cpSync(join(import.meta.dirname, 'sources', main), join(cwd, 'src/main.rs'));
  return { cwd, program: join(cwd, 'target/debug/user'), build: ['cargo', 'build', '--quiet', '--offline'] };
}

test("the crate's own tests pass, with those in its documentation", (context) => {
  needTool(context, 'rustdoc');
  needTool(context, 'cargo');
  const passed = cargo('test').stdout.match(/(?<=ok\. )[1-9]\d* passed/g);
  expect(passed).toHaveLength(3);
});

test('the example finds the growing vector', (context) => {
  needTool(context, 'cargo');
  expect(cargo('run', '--example', 'monitor').stdout).toBe(
    '134217728 bytes in 22 steps, held by mremap\n9 names, held by anvil\n',
  );
});

test("a user's program has Brug linked in, reads its settings, and finds the package's allocators", (context) => {
  needTool(context, 'cargo');
  needPeers(context);
  const { cwd, program, build } = project('modes.rs');
  succeed(build, { cwd });
  expect(succeed(['readelf', '--dynamic', program]).stdout).not.toMatch(/libbrug|libanvil|libstdc/);
  const output = (variables, ...modes) => succeed([program, ...modes], { env: variables });
  expect(output({}, 'mimalloc', 'tcmalloc').stdout).toBe('plain\nmimalloc\ntcmalloc\n');
  expect(output({}, 'thread', 'tcmalloc').stdout).toMatch(
    /cannot load tcmalloc: it needs TCMALLOC_SKIP_SBRK/,
  );
  expect(output({ HEAPSMITH_MIMALLOC: '/absent.so' }, 'mimalloc').stdout).toMatch(
    /cannot load mimalloc.*absent/,
  );
  expect(output({ BRUG_ALLOC: 'anvil', BRUG_STATS: '1' })).toMatchObject({
    stdout: 'anvil\n',
    stderr: expect.stringMatching(/^brug: user\[\d+\]: /),
  });
});

test.for(['glibc', 'jemalloc', 'mimalloc', 'tcmalloc'])(
  'every block is on its boundary, over %s',
  (base, context) => {
    needTool(context, 'cargo');
    needPeers(context);
    const { cwd, program, build } = project('aligned.rs');
    succeed(build, { cwd });
    expect(succeed([program], { env: allocatorEnvironment(base) }).stdout).toBe(
      'Anvil: alloc 0, alloc_zeroed 0, realloc 0\nBrug: alloc 0, alloc_zeroed 0, realloc 0\n',
    );
  },
);

test('a program looks into itself, and the tools look into it from outside', async (context) => {
  needTool(context, 'cargo');
  const { cwd, program, build } = project('inspected.rs');
  succeed(build, { cwd });
  const running = await service({}, ['env', '-u', 'LD_PRELOAD', '-C', cwd, program]);
  const [outside, [inside]] = [await running.stats(), readAnvilStats(join(cwd, 'own.json')).processes];
  expectNear(inside.liveBytes, 32_000 * 1024 + inside.samples * 3 * 1024, 0.1);
  expectNear(outside.liveBytes, inside.liveBytes, 0.01);
  const { sites } = await profile(join(cwd, 'own.trace'));
  expect(sites[0].function).toContain('make_rows');
  expectNear(sites[0].leakedBytes, 32_000 * 1000, 0.2);
});

test('a copy of the crate says which file it lacks, and builds once it has that', (context) => {
  needTool(context, 'cargo');
  const copy = join(scratch(), 'crate');
  cpSync(crate, copy, { recursive: true });
  const { cwd, program, build } = project('modes.rs', copy);
  expect(run(build, { cwd }).stderr).toMatch(/libheapsmith-rust\.a is neither in .* copy that file into it/);
  cpSync(builtFile('libheapsmith-rust.a'), join(copy, 'libheapsmith-rust.a'));
  succeed(build, { cwd });
  expect(succeed([program, 'anvil']).stdout).toBe('plain\nanvil\n');
});
