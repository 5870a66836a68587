import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { allocatorEnvironment, allocatorPath, diff, profile, record } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import { heapsmith, need, needTool, run, scratch, succeed } from '../support/helpers.js';
import { buildVersion, source } from '../support/traces.js';
import { preloading, recorder, useProgram } from './programs.js';

const leaky = useProgram('versions.c', '-O0');
const painted = useProgram('painted.c', '-Wl,-z,now');
const ownMalloc = useProgram('own_malloc.c', '-rdynamic');
/** By versions.c. */
const LEAKED = 1500;

test('`heapsmith run` keeps the recorder in front, and leaves the trace to its command', async () => {
  const cwd = scratch();
  const command = [join(packageRoot, 'bin/heapsmith.js'), 'run', '--allocator', 'anvil', '--', leaky];
  const { stderr } = heapsmith(['record', '-o', 'trace', '--stacks', '--no-keep-symbols', '--', ...command], {
    cwd,
  });
  expect([readdirSync(cwd), stderr]).toEqual([
    ['trace'],
    expect.stringMatching(/^heapsmith: wrote trace[^\n]*\n$/),
  ]);
  expect(await profile(join(cwd, 'trace'))).toMatchObject({
    command: leaky,
    leaks: { bytes: LEAKED },
    warnings: [],
  });
  expect(
    allocatorEnvironment('anvil', { inherited: { LD_PRELOAD: `other.so ${recorder}` } }).LD_PRELOAD,
  ).toBe(`${recorder}:${allocatorPath('anvil')}:other.so`);
});

test.for(['anvil', 'brug'])(
  '%s before the recorder is named by it, by the profile and by a gate',
  async (name) => {
    const trace = join(scratch(), 'trace');
    const cause = new RegExp(`lib${name}\\.so (came|comes) before.*[Pp]ut the recorder first in LD_PRELOAD`);
    const { stderr } = succeed([
      ...preloading(trace, { LD_PRELOAD: `${allocatorPath(name)}:${recorder}` }),
      leaky,
    ]);
    expect(stderr.trim().split('\n')).toEqual([expect.stringMatching(cause)]);
    expect(heapsmith(['profile', trace])).toSatisfy(({ stdout, stderr }) => cause.test(stdout + stderr));
    await expect(diff(trace, trace, { failAbove: '10%' })).rejects.toThrow(cause);
  },
);

test('`record` names a later program that has its own malloc', async () => {
  const output = join(scratch(), 'trace');
  const { traces, warnings } = await record(['env', ownMalloc], { output, stdio: 'ignore' });
  const cause = expect.stringContaining(`${ownMalloc} has its own malloc`);
  expect([traces.map(({ bypass }) => bypass), warnings]).toEqual([[undefined, cause], [cause]]);
});

test('`record` says when its command goes on to a program that does not load the recorder', async (context) => {
  const cwd = scratch();
  const warningsOf = async (...command) => (await record(command, { output: join(cwd, 'trace') })).warnings;
  const unseen = [expect.stringMatching(/not recorded: one that is static.*LD_PRELOAD/)];
  expect(await warningsOf('sh', '-c', leaky)).toEqual([]);
  expect(await warningsOf('env', `LD_PRELOAD=${allocatorPath('anvil')}`, leaky)).toEqual(unseen);
  expect(heapsmith(['record', '-o', 'trace', '--', 'env', '-i', leaky], { cwd }).stderr).toEqual(unseen[0]);
  need(context, run(['cc', '-static', source('versions.c')], { cwd }).status === 0, 'a static libc');
  expect(await warningsOf('env', buildVersion(cwd, '-static'))).toEqual(unseen);
});

test.for([
  {},
  { HEAPSMITH_TRACE_STACKS: '1' },
  { HEAPSMITH_TRACE_SAMPLE: '1' },
  { HEAPSMITH_TRACE_STACKS: '1', HEAPSMITH_TRACE_DIRECT: '1' },
])('no call takes more than 1.5 KB of stack, with %o', (variables) => {
  const { stdout, stderr } = succeed([...preloading(join(scratch(), 'trace'), variables), painted]);
  const calls = stdout.trim().split('\n');
  expect([calls.length, stderr]).toEqual([8, expect.stringContaining('no longer recorded')]);
  expect(calls.filter((line) => !(Number(line.split(' ')[1]) <= 1500))).toEqual([]);
});

test('it asks libc for nothing that other libraries wrap', (context) => {
  needTool(context, 'nm');
  const imports = succeed(['nm', '-D', '--undefined-only', recorder]).stdout.match(/\w+(?=@)/g);
  const wrapped =
    /^(access|fcntl|f?stat|get(p?pid|rlimit)|clock_gettime|madvise|open|snprintf|syscall|_dl_find_object)(64)?$/;
  expect(imports).toContain('memcpy');
  expect(imports.filter((name) => wrapped.test(name))).toEqual([]);
});

const LIBRARIES = '/usr/lib/x86_64-linux-gnu';

test.for([
  ['faketime', 'faketime/libfaketime.so.1', ['faketime', '2001-01-01']],
  ['fakeroot', 'libfakeroot/libfakeroot-sysv.so', ['fakeroot']],
  ['eatmydata', 'libeatmydata.so', []],
  [
    'libnss-wrapper',
    'libnss_wrapper.so',
    ['env', 'NSS_WRAPPER_PASSWD=/etc/passwd', 'NSS_WRAPPER_GROUP=/etc/group'],
  ],
])('it records beside %s, in both orders', async ([name, file, launcher], context) => {
  const library = join(LIBRARIES, file);
  need(context, existsSync(library), name);
  if (launcher.length > 0) needTool(context, launcher[0]);
  for (const order of [
    [recorder, library],
    [library, recorder],
  ]) {
    const trace = join(scratch(), 'trace');
    const variables = { LD_PRELOAD: order.join(':'), HEAPSMITH_TRACE_STACKS: '1' };
    expect(succeed([...launcher, ...preloading(trace, variables), leaky]).stderr).toBe('');
    const { complete, sites } = await profile(trace);
    expect([complete, sites.find((site) => site.function === 'leak').leakedBytes]).toEqual([true, 1000]);
  }
});
