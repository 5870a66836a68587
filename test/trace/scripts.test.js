import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { newPython } from '../../bench/suites/trace-scripts.js';
import { anvilSnapshot, diff, profile } from '../../lib/index.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { MiB } from '../../lib/units.js';
import { openPage } from '../support/browser.js';
import { heapsmith, need, needTool, scratch, succeed } from '../support/helpers.js';
import { namesOf, source, traceOf } from '../support/traces.js';
import { useProgram } from './programs.js';

const NAMED = { scriptFrames: true, keepSymbols: false };
const HANDLERS = join(packageRoot, 'bench/workloads/apps/handlers.py');
const generated = useProgram('generated.c');
const strayRbp = useProgram('stray-rbp.c');

function python(context) {
  need(context, newPython(), 'the Python of scripts/tools.sh');
  return newPython();
}

const leaksOf = ({ sites }, least) =>
  sites
    .filter(({ leakedBytes }) => leakedBytes >= least)
    .map((site) => [site.function, site.location, site.leakedBytes]);

test("Python's own function is blamed, without the interpreter, and the trace keeps the names", async (context) => {
  const trace = await traceOf([python(context), HANDLERS, '3000'], NAMED);
  const stacks = [];
  const result = await profile(trace, { weight: 'leaked', onStacks: (lines) => void stacks.push(...lines) });
  expect(result.warnings).toEqual([]);
  expect(result.sites[0]).toMatchObject({
    function: 'careless_handler',
    location: 'handlers.py',
    leakedBlocks: 600,
  });
  expect(namesOf(result.sites[0].frames)).toEqual(['careless_handler', 'serve', '[top of handlers.py]']);
  // The standard library is passed over, as libc is.
  const { frames, stacks: paths } = result.calls;
  const inDumps = paths.filter((path) => path.frames.some((frame) => frames[frame].function === 'dumps'));
  expect(new Set(inDumps.map(({ site }) => result.sites[site].function))).toEqual(new Set(['render']));
  expect(stacks.find((line) => line.includes('careless_handler;'))).toMatch(
    /^_start;.*;serve;_PyEval_EvalFrameDefault;/,
  );
  const fewer = await traceOf([python(context), HANDLERS, '1000'], NAMED);
  expect((await diff(fewer, trace, { weight: 'leaked' })).sites[0].function).toBe('careless_handler');
});

test('a forked Python worker has the names of the frames that it inherited', async (context) => {
  const trace = await traceOf([python(context), HANDLERS, '3000', 'fork'], { ...NAMED, sample: '16K' });
  const { processes } = await profile(trace, { tree: true });
  const { sites } = await profile(trace, { process: [processes[1].pid] });
  expect(namesOf(sites[0].frames)).toEqual(['careless_handler', 'serve', '[top of handlers.py]']);
  expect(processes.filter(({ pid }) => existsSync(`/tmp/perf-${pid}.map`))).toEqual([]);
});

test('a leak in an addon goes to the JavaScript function that asked for it, past a package', async (context) => {
  const cwd = scratch();
  const headers = join(packageRoot, 'node_modules/node-api-headers/include');
  succeed(['mkdir', 'node_modules'], { cwd });
  succeed(['cc', '-g', '-shared', '-fPIC', `-I${headers}`, source('addon.c'), '-o', 'node_modules/a.node'], {
    cwd,
  });
  writeFileSync(
    join(cwd, 'node_modules/store.js'),
    "const hold = require('./a.node');\nexports.put = function put(size) { hold(size); };",
  );
  writeFileSync(
    join(cwd, 'my app.js'),
    "const { put } = require('store');\nfunction remember() { put(40000); }\nfor (let i = 0; i < 500; i++) remember();",
  );
  const { status, stderr } = heapsmith(
    ['record', '-o', 'trace', '--script-frames', '--', process.execPath, 'my app.js'],
    { cwd },
  );
  expect([status, stderr.trim().split('\n').length]).toEqual([0, 1]);
  expect(readdirSync(cwd).sort()).toEqual(['my app.js', 'node_modules', 'trace']);
  const result = await profile(join(cwd, 'trace'));
  expect(result.sites[0]).toMatchObject({
    function: 'remember',
    location: 'my app.js:2',
    through: 'put in store.js',
  });
  const { page } = await openPage(context, result);
  const names = await page
    .locator('.flame g')
    .evaluateAll((all) => all.map((each) => each.getAttribute('name')));
  expect(names).toEqual(expect.arrayContaining(['[top of my app.js]', 'remember', 'put', 'hold']));
});

test.for([
  ['interpreted', ['-Xint']],
  ['compiled', ['-Xbatch', '-XX:CompileThresholdScaling=0.05']],
])("a JVM's methods have their names when they are %s, with no perf map", async ([, flags], context) => {
  needTool(context, 'javac');
  const cwd = scratch();
  succeed(['javac', '-d', cwd, source('Archive.java')]);
  const { sites } = await profile(await traceOf(['java', ...flags, '-cp', cwd, 'Archive'], NAMED));
  expect(namesOf(sites[0].frames)).toEqual(['Archive.careless', 'Archive.main']);
  expect(sites[0].leakedBytes / 400).toBeGreaterThan(256 * 1024);
  expect(sites.find((site) => site.function === 'Archive.careful').leakedBytes).toBeLessThan(MiB);
});

const IN_TURN = [
  ['second', 'my app.js:20', 8 * MiB],
  ['first', 'my app.js:10', 4 * MiB],
];

test.for([{}, { sample: '64K' }])(
  'an address that is used again has the name that it had at the time: %o',
  async (options) => {
    expect(leaksOf(await profile(await traceOf([generated], { ...NAMED, ...options })), MiB)).toEqual(
      IN_TURN,
    );
  },
);

test('so it has in a snapshot', async () => {
  const env = { ...process.env, LD_PRELOAD: builtFile('libanvil.so'), ANVIL_SAMPLE: '64K' };
  const child = spawn(generated, ['wait'], { env });
  onTestFinished(() => child.stdin.end());
  await once(child.stdout, 'data');
  const { file } = await anvilSnapshot(child.pid, join(scratch(), 'snapshot'));
  expect(leaksOf(await profile(file), MiB)).toEqual(IN_TURN);
});

test('generated code with no frame pointer cuts the stack, and does no harm', async () => {
  const { totals, complete, sites } = await profile(await traceOf([strayRbp], NAMED));
  expect([totals.leakedBytes, complete, sites[0].frames.at(-1).function]).toEqual([200, true, '[cut]']);
});

test('a runtime that names nothing is said to, and so is a recording that did not ask', async (context) => {
  needTool(context, 'perl');
  const cwd = scratch();
  const told = (...words) =>
    heapsmith(['record', '-o', 'trace', ...words], { cwd }).stderr +
    heapsmith(['profile', 'trace'], { cwd }).stderr;
  expect(told('--script-frames', 'perl', '-e', '@a = (1) x 99999')).toMatch(
    /perl named no function.*Perl cannot name/s,
  );
  expect(told('--script-frames', python(context), '-E', HANDLERS, '9')).toMatch(
    /Python has named no function.*3\.12 or later/,
  );
  expect(told('--stacks', python(context), HANDLERS, '9')).toContain('record with --script-frames');
});
