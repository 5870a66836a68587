import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { COUNTED_PROGRAMS, countBothWays } from '../../bench/suites/trace-counts.js';
import { allocatorPath, profile, record } from '../../lib/index.js';
import {
  cli,
  heapsmith,
  native,
  needNative,
  needNativeTests,
  needPass,
  needTool,
  run,
  scratch,
  succeed,
} from '../support/helpers.js';

async function recorded(context, scene, options = {}) {
  needNativeTests(context);
  const output = join(scratch(), 'a trace');
  return {
    output,
    ...(await record([native('main-recorded'), ...scene], { output, stdio: 'ignore', ...options })),
  };
}

/** The number of allocations of each of the scenes' own sizes. */
const counts = ({ rows }) =>
  Object.fromEntries(
    rows.filter(({ size }) => size > 900 && size < 920).map(({ size, allocations }) => [size, allocations]),
  );

test('every call that succeeds is one event, to the very end', async (context) => {
  const { output, exitCode, traces } = await recorded(context, ['calls']);
  expect([exitCode, traces]).toMatchObject([0, [{ file: output, complete: true }]]);
  const result = await profile(output);
  expect(counts(result)).toEqual(
    Object.fromEntries(Array.from({ length: 12 }, (_, index) => [901 + index, 1])),
  );
  expect(result.rows.filter(({ by }) => by === 'new').map(({ size }) => size)).toEqual([910, 909]);
  expect(result.totals).toMatchObject({ reallocations: 2, unknownFrees: 0 });
  expect(result.rows.filter(({ size, leaked }) => size in counts(result) && leaked > 0)).toEqual([]);
  expect(result.command).toMatch(/main-recorded calls$/);
});

test('threads are ordered, so that no address is live twice', async (context) => {
  const result = await profile((await recorded(context, ['threads'], { stacks: true })).output);
  expect(counts(result)).toEqual({ 901: 80000, 902: 80000 });
  expect(result.totals).toMatchObject({ threads: 5, reallocations: 160000, unknownFrees: 0 });
  expect(result.totals.leakedBlocks).toBeLessThan(10);
});

test('fork, exec and a raw fork give a whole trace each, with no event twice', async (context) => {
  const { traces } = await recorded(context, ['family']);
  const profiles = await Promise.all(traces.map(({ file }) => profile(file)));
  expect(profiles.map((each) => JSON.stringify(counts(each))).sort()).toEqual([
    '{"901":1}',
    '{"902":2}',
    '{"903":3}',
    '{"904":4}',
    '{"904":4}',
    '{}',
  ]);
  expect([...traces, ...profiles].filter(({ complete }) => !complete)).toEqual([]);
  expect(profiles.find((each) => counts(each)[902]).totals.unknownFrees).toBe(1);
});

test.for([
  ['_exit', { exitCode: 3 }],
  ['11', { signal: 'SIGSEGV' }],
  ['9', { signal: 'SIGKILL' }],
])('ending by %s loses no event, and marks the trace', async ([scene, ending], context) => {
  const recording = await recorded(context, [scene]);
  expect(recording).toMatchObject({ ...ending, traces: [{ complete: false }] });
  const result = await profile(recording.output);
  expect([counts(result), result.complete, result.lostEvents]).toEqual([{ 901: 50000 }, false, false]);
  expect(result.warnings[0]).toContain('incomplete');
});

test.for(['handler', 'coroutine'])('the scene with a %s ends well', async (scene, context) => {
  for (let attempt = 0; attempt < 4; attempt++) {
    const { exitCode, output } = await recorded(context, [scene], { stacks: true });
    expect([exitCode, counts(await profile(output))[901] > 0]).toEqual([0, true]);
  }
});

test('with no more room for the trace, the program goes on', async (context) => {
  needNativeTests(context);
  const output = join(scratch(), 'trace');
  const { status, stdout, stderr } = run([
    'bash',
    '-c',
    'ulimit -f 100; exec "$@"',
    'bash',
    process.execPath,
    cli,
    'record',
    '-o',
    output,
    '--',
    native('main-recorded'),
    '0',
  ]);
  expect([status, stdout]).toEqual([0, 'survived\n']);
  expect(stderr).toContain('incomplete');
  const result = await profile(output);
  expect(counts(result)[901]).toBeGreaterThan(10000);
  expect(result.warnings[0]).toContain('no more room');
});

test('a program that closes every descriptor keeps its files, and is still recorded', async (context) => {
  const own = join(scratch(), 'own');
  const result = await profile((await recorded(context, ['close', own])).output);
  expect(readFileSync(own, 'utf8')).toBe('descriptor 3\n');
  expect([counts(result), result.complete]).toEqual([{ 901: 100000 }, true]);
});

test('it records beside other preloaded libraries, one of which allocates in dlsym', async (context) => {
  needNativeTests(context);
  for (const LD_PRELOAD of [allocatorPath('brug'), native('lib-early.so')]) {
    const output = join(scratch(), 'trace');
    expect(
      heapsmith(['record', '-o', output, '--', native('main-recorded'), 'leaf'], { env: { LD_PRELOAD } })
        .status,
    ).toBe(0);
    expect(counts(await profile(output))).toEqual({ 904: 4 });
  }
});

test('stdio, the exit status and a signal pass through', async (context) => {
  needTool(context, 'perl');
  const output = join(scratch(), 'trace');
  expect(
    heapsmith(['record', '-o', output, '--', 'sh', '-c', 'read line; echo $line; exit 7'], { input: 'in\n' }),
  ).toMatchObject({ status: 7, stdout: 'in\n' });
  const child = spawn(process.execPath, [
    cli,
    'record',
    '-o',
    output,
    '--',
    'perl',
    '-e',
    '$| = 1; $SIG{TERM} = sub { exit 5 }; print "up"; sleep 100',
  ]);
  await once(child.stdout, 'data');
  child.kill('SIGTERM');
  expect(await once(child, 'exit')).toEqual([5, null]);
});

test('what cannot be recorded is refused with its reason, and no file is lost', (context) => {
  needNative(context, 'main-static');
  const cwd = scratch();
  writeFileSync(join(cwd, 'notes'), 'mine');
  const refusal = (...args) => heapsmith(['record', ...args], { cwd });
  expect(refusal('-o', 'notes', '--', 'true')).toMatchObject({
    status: 2,
    stderr: expect.stringContaining('is not a trace'),
  });
  expect(refusal('-o', 'none/t', '--', 'true').stderr).toContain('no directory');
  expect(refusal('-o', 't', '--', 'no-such-program').status).toBe(127);
  expect(refusal('-o', 't', '--', native('main-static')).stderr).toContain('statically linked');
  expect(
    heapsmith(['record', '-o', 't', '--accesses', '--', '/bin/true'], { cwd, env: { PATH: cwd } }).stderr,
  ).toContain('needs valgrind');
  expect(readdirSync(cwd)).toEqual(['notes']);
});

test("accesses are mapped to their blocks, without the allocator's own", async (context) => {
  needTool(context, 'valgrind');
  const { output, traces } = await recorded(context, ['accesses'], { accesses: true, stacks: true });
  expect(traces).toMatchObject([{ complete: true }]);
  const lines = heapsmith(['convert', output, '--to', 'ops'])
    .stdout.trim()
    .split('\n')
    .map((line) => line.split(' '));
  const [handle, , start] = lines.find(([, op, , size]) => op === 'N' && size === '901');
  expect(
    lines
      .filter(([each]) => each === handle)
      .map(([, op, address, size]) => `${op} ${address - start} ${size}`),
  ).toEqual(['N 0 901', 'S 8 8', 'L 8 8', 'S 16 8', 'M 24 8', 'F 0 0']);
  expect((await profile(output)).rows.find(({ size }) => size === 901).function).toContain('accessed');
});

test.for(COUNTED_PROGRAMS.map((command) => [command[0], command]))(
  '%s has as many allocations as valgrind counts',
  async ([tool, command], context) => {
    for (const each of [tool, 'valgrind']) needTool(context, each);
    const { recorded, valgrind } = await countBothWays(command, join(scratch(), 'trace'));
    expect(recorded).toBeGreaterThan(50);
    expect(recorded).toBe(valgrind);
  },
);

const typed = join(import.meta.dirname, 'sources/typed.cpp');

test('stacks cross libc and a frame of variable size, and become functions and lines', async (context) => {
  needTool(context, 'addr2line');
  const cwd = scratch();
  succeed(['c++', '-O2', '-g', typed, '-o', 'program'], { cwd });
  heapsmith(['record', '-o', 'trace', '--stacks', '--', './program'], { cwd });
  expect(heapsmith(['profile', 'trace', '--collapsed', '-', '--weight', 'bytes'], { cwd }).stdout).toMatch(
    /^_start;.*;main;game::search\(int\);.*;game::compare\(void const\*, void const\*\);game::successors\(int\) 60$/m,
  );
  const row = async (size) => (await profile(join(cwd, 'trace'))).rows.find((each) => each.size === size);
  expect(await row(60)).toMatchObject({ function: 'game::successors(int)', location: 'typed.cpp:21' });
});

test.for([['-O2'], ['-O0', '-no-pie', '-fno-pic']].map((flags) => [flags.join(' '), flags]))(
  'the debug pass names each new at %s',
  async ([, flags], context) => {
    needPass(context);
    const cwd = scratch();
    succeed(
      [
        'clang++-19',
        ...flags,
        ...heapsmith(['flags', '--debug']).stdout.trim().split(' '),
        typed,
        '-o',
        'program',
      ],
      { cwd },
    );
    succeed(['./program'], { cwd });
    heapsmith(['record', '-o', 'trace', '--', './program'], { cwd });
    const rows = (await profile(join(cwd, 'trace'))).rows.filter(({ type }) => type);
    expect(
      rows
        .map(({ type, size, alignment, elementSize }) => `${type} ${size} ${alignment} ${elementSize}`)
        .sort(),
    ).toEqual([
      'game::Board 20 4 20',
      'game::Board 60 4 20',
      'game::Line 64 64 64',
      'std::pair<int, int> 24 4 8',
      'std::vector<std::pair<int, int>, std::allocator<std::pair<int, int> > > 24 8 24',
    ]);
    expect(rows.find(({ size }) => size === 60).function).toBe('game::successors(int)');
  },
);

test.for([
  ['looks for jemalloc', 'probe'],
  ['stops its threads and maps memory', 'collect'],
  ["exits from a handler under a lock of libc's", 'exit'],
])('a program that %s runs as it does alone', ([, scene]) => {
  const cwd = scratch();
  succeed(
    ['cc', '-D_GNU_SOURCE', '-fno-builtin', '-pthread', join(import.meta.dirname, 'sources/unchanged.c')],
    { cwd },
  );
  for (let attempt = 0; attempt < 3; attempt++)
    succeed(
      [process.execPath, cli, 'record', '-o', 'trace', '--stacks', '--', 'timeout', '60', './a.out', scene],
      { cwd },
    );
});
