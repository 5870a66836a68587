// Programs that install a seccomp filter of their own.

import { readdirSync } from 'node:fs';
import { join } from 'node:path';
import { beforeEach, expect, test } from 'vitest';
import { allocatorPath } from '../../lib/allocators/environment.js';
import { diff, profile } from '../../lib/index.js';
import { heapsmith, need, run, scratch } from '../support/helpers.js';
import { preloading, recorder, useProgram } from './programs.js';

const program = useProgram('filtered.c', '-pthread');
/** The program makes so many blocks of each size. */
const COUNT = 50000;
const [BEFORE, AFTER, IN_THREAD] = [901, 902, 903];
const MODES = [
  {},
  { HEAPSMITH_TRACE_STACKS: '1' },
  { HEAPSMITH_TRACE_SAMPLE: '1' },
  { HEAPSMITH_TRACE_DIRECT: '1', HEAPSMITH_TRACE_SAMPLE: '64K' },
];

beforeEach((context) => need(context, run([program, 'with_error']).status === 0, 'seccomp filters'));

function play(words, env = {}, before = []) {
  const cwd = scratch();
  const { status, signal, stdout, stderr } = run(
    [...before, ...preloading('trace', env), program, ...words],
    { cwd },
  );
  return {
    trace: join(cwd, 'trace'),
    files: readdirSync(cwd).map((name) => name.replace(/\d+/, 'N')),
    ending: signal ?? (status || stdout.trim()),
    warnings: stderr.split('\n').filter(Boolean),
  };
}

const countsOf = ({ rows }) =>
  [BEFORE, AFTER, IN_THREAD].map((size) => rows.find((row) => row.size === size)?.allocations ?? 0);
const stopped = {
  ending: 'survived',
  warnings: [
    expect.stringMatching(/no longer recorded: .*seccomp filter.*\. Turn the program's sandbox off/),
  ],
};
const saysSo = {
  complete: false,
  lostEvents: true,
  warnings: expect.arrayContaining([expect.stringContaining('seccomp filter')]),
};

test.for([
  ['strict', 'prctl', ['trace']],
  ['strict', 'seccomp', ['trace']],
  ['strict', 'syscall_prctl', ['trace']],
  ['strict', 'handle', ['trace']],
  ['strict_with_child', 'prctl', ['trace']],
  ['by_argument', 'prctl', ['trace']],
  ['with_error', 'prctl', ['trace']],
  ['lenient_then_strict', 'seccomp', ['trace', 'trace.N']],
])('the filter "%s", by %s, ends the trace and not the program', async ([scene, how, files]) => {
  const played = play([scene, how]);
  expect(played).toMatchObject({ ...stopped, files });
  const result = await profile(played.trace);
  expect([result, countsOf(result)]).toMatchObject([saysSo, [COUNT, 0, 0]]);
});

test.for([...MODES.slice(1), { LD_PRELOAD: `${recorder}:${allocatorPath('anvil')}` }])(
  'so it does with %o',
  async (env) => {
    const played = play([env.LD_PRELOAD ? 'by_argument' : 'strict'], env);
    expect(played).toMatchObject(stopped);
    expect((await profile(played.trace)).warnings).toEqual(saysSo.warnings);
  },
);

test('a trace that is out of reach has the cause in its tail', async () => {
  const played = play(['out_of_reach']);
  expect(played).toMatchObject({ ...stopped, files: ['.trace.tail', 'trace'] });
  expect(await profile(played.trace)).toMatchObject(saysSo);
});

test('a packed trace keeps the cause, and passes no gate', async () => {
  const trace = join(scratch(), 'trace');
  expect(heapsmith(['record', '-o', trace, '--stacks', '--', program, 'strict']).status).toBe(0);
  expect(await profile(trace)).toMatchObject(saysSo);
  await expect(diff(trace, trace, { failAbove: '10%' })).rejects.toThrow(/lost events.*sandbox off/);
});

test.for(MODES)("recording goes on under a filter that allows the recorder's calls, with %o", async (env) => {
  const played = play(['lenient'], env);
  expect(played).toMatchObject({ ending: 'survived', warnings: [], files: ['trace', 'trace.N'] });
  const result = await profile(played.trace);
  expect(result).toMatchObject({ complete: true, lostEvents: false });
  expect(countsOf(result)[1]).toBeGreaterThan(COUNT / 2);
});

test.for([
  ['failing', 'survived', ['trace']],
  ['failing_then_killed', 'SIGKILL', ['.trace.tail', 'trace']],
])('filters that fail change nothing: %s', async ([scene, ending, files]) => {
  const played = play([scene]);
  expect(played).toMatchObject({ ending, files, warnings: [] });
  const result = await profile(played.trace);
  expect([result.lostEvents, countsOf(result)]).toEqual([false, [COUNT, COUNT, COUNT]]);
});

test('HEAPSMITH_PLAIN_CALLS saves a program that has inherited its filter', () => {
  const inheriting = (value) => play([], { HEAPSMITH_PLAIN_CALLS: value }, [program, 'inherit']);
  expect(inheriting('0').ending).toBe('SIGSYS');
  expect(inheriting('1')).toMatchObject({
    ending: 'survived',
    files: [],
    warnings: [expect.stringMatching(/not recorded: HEAPSMITH_PLAIN_CALLS.*Unset it/)],
  });
});
