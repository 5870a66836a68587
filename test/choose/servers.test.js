import { once } from 'node:events';
import { existsSync, readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { parseFigure } from '../../lib/cli/arguments.js';
import { compare, tune } from '../../lib/index.js';
import { readFigure } from '../../lib/measure/load-figures.js';
import { shell, statuses } from '../support/comparisons.js';
import { fixture, heapsmith, needTool, scratch } from '../support/helpers.js';
import { needModules, needScripts } from '../support/needs.js';

const MiB = 2 ** 20;
const briefly = { allocators: ['anvil'], runs: 1, warmup: 0 };
const client = (port, count = 1) => `perl ${fixture('client.pl')} ${port} ${count}`;
const httpServer = (port) => [process.execPath, fixture('http-server.cjs'), `${port}`];
const rate = { name: 'rate', pattern: /rate: (\d+)/, better: 'higher' };

async function listening(onClient) {
  const server = createServer(onClient).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return server;
}

async function freePort() {
  const server = await listening();
  const { port } = server.address();
  await once(server.close(), 'close');
  return port;
}

async function forking(context, ...kind) {
  needScripts(context, fixture('forking-server.py'), fixture('client.pl'));
  const [port, pids] = [await freePort(), join(scratch(), 'pids')];
  const started = () => (existsSync(pids) ? readFileSync(pids, 'utf8').trim().split('\n') : []);
  return {
    port,
    command: ['python3', fixture('forking-server.py'), `${port}`, pids, ...kind],
    started,
    left: () => started().filter((pid) => existsSync(`/proc/${pid}`)),
  };
}

test('Redis takes its benchmark, whose figures are read, and the memory is its own', async (context) => {
  needTool(context, 'redis-benchmark');
  const port = await freePort();
  const { status, stdout, stderr } = heapsmith(
    [
      ...[
        'compare',
        '--allocators',
        'anvil',
        '--runs',
        '2',
        '--goal',
        'load',
        '--rest',
        '0.1',
        '--json',
        '-',
      ],
      ...['--ready', `redis-cli -p ${port} ping`],
      ...['--load', `redis-benchmark -p ${port} -q -t set -n 4000 -d 10000 -r 100000000`],
      ...['--figure', 'rps=higher:([0-9.]+) requests per second', '--figure', 'p50=lower:p50=([0-9.]+)'],
      ...['--', 'redis-server', '--bind', '127.0.0.1', '--port', `${port}`, '--save', ''],
    ],
    { cwd: scratch() },
  );
  expect(status, stderr).toBe(0);
  const { results, verdict, loadFigures } = JSON.parse(stdout);
  expect([verdict.outcome, loadFigures.map(({ name }) => name)]).toEqual(['inconclusive', ['rps', 'p50']]);
  for (const { figures, seconds, restingBytes, meanBytes } of results) {
    expect(figures.rps.median).toBeGreaterThan(4000 / seconds.max);
    expect(restingBytes.median).toBeGreaterThan(Math.max(38 * MiB, meanBytes.median));
  }
});

test.for([
  ['load', 'quick', /^use quick\. .*100% higher rate/],
  ['resting-memory', 'small', /^use small\. .*% less resting memory/],
])("a Node server's verdict answers the goal %s", async ([goal, winner, text], context) => {
  needScripts(context, fixture('client.pl'));
  const port = await freePort();
  const { verdict } = await compare(['env', ...httpServer(port)], {
    allocators: [
      { name: 'usual', allocator: 'glibc', variables: { KEEP: '1' } },
      { name: 'quick', allocator: 'glibc', variables: { KEEP: '1', ANSWER: '200' } },
    ],
    variants: ['small=glibc'],
    load: client(port, 3),
    figures: [rate],
    ...{ goal, rest: 0.05, runs: 5, warmup: 0 },
  });
  expect(verdict).toMatchObject({ winner, text: expect.stringMatching(text) });
});

test.for([[], ['daemon']])(
  'a forking server counts whole and once, and is gone afterwards: %s',
  async (kind, context) => {
    const { port, command, started, left } = await forking(context, ...kind);
    const { results } = await compare(command, {
      ...briefly,
      load: `[ -z "$LD_PRELOAD" ] && ${client(port, 3)}`,
    });
    for (const { restingBytes, peakTreeBytes } of results) {
      expect(restingBytes.median / MiB).toBeGreaterThan(48);
      expect(peakTreeBytes.median / MiB).toBeLessThan(90);
    }
    expect([started().length, left()]).toEqual([8, []]);
  },
);

test("the time is the load's, and the processor time the server's", async (context) => {
  needModules(context, 'perl', 'IO::Socket::INET');
  const port = await freePort();
  const spin = `perl -e '1 while (times)[0] < 0.5'`;
  const { results } = await compare(
    shell(
      `${spin}; exec perl -MIO::Socket::INET -e '$socket = IO::Socket::INET->new(Listen => 1, LocalAddr => "127.0.0.1:${port}"); sleep'`,
    ),
    {
      ...briefly,
      load: 'true',
    },
  );
  const [{ seconds, cpuSeconds, rssOverTime }] = results;
  expect(cpuSeconds.median).toBeGreaterThan(0.49);
  expect(rssOverTime.stepSeconds * (rssOverTime.bytes.length - 1) - seconds.median).toBeGreaterThan(0.49);
});

test('a server gets SIGTERM first, and one with no socket can be measured', async () => {
  const log = join(scratch(), 'log');
  const { warnings } = await compare(
    shell(`trap 'echo stopped >>${log}; exit' TERM; echo up >>${log}; sleep 500 & wait`),
    {
      ...briefly,
      ready: `tail -n 1 ${log} | grep -q up`,
      load: `echo loaded >>${log}`,
    },
  );
  expect(readFileSync(log, 'utf8')).toBe('up\nloaded\nstopped\n'.repeat(2));
  expect(warnings.join()).toContain('no socket');
});

test('one that ignores SIGTERM is killed', async (context) => {
  const { port, command, left } = await forking(context, 'stubborn');
  const { warnings } = await compare(command, { ...briefly, load: client(port) });
  expect([warnings.join(), left()]).toEqual([expect.stringContaining('outlasted SIGTERM'), []]);
});

test('a server that dies under the load is named, with the end of its output', async (context) => {
  const { port, command, left } = await forking(context, 'fragile');
  await expect(compare(command, { ...briefly, load: `${client(port)}; sleep 500` })).rejects.toThrow(
    /died under the load: it was killed by SIGABRT.*a worker has gone/s,
  );
  expect(left()).toEqual([]);
});

test('a worker that crashes fails the run, though its server goes on', async (context) => {
  const { port, command } = await forking(context, 'heedless');
  await expect(compare(command, { ...briefly, load: `${client(port)}; true` })).rejects.toThrow(
    'killed by SIGABRT',
  );
});

test('one that dies under one allocator fails that alone', async (context) => {
  needScripts(context, fixture('client.pl'));
  const port = await freePort();
  const command = shell(
    `[ -z "$LD_PRELOAD" ] || { seq 100; echo no room >&2; exit 3; }; exec ${httpServer(port).join(' ')}`,
  );
  expect(statuses(await compare(command, { ...briefly, load: client(port) }))).toEqual({
    glibc: 'ok',
    anvil: expect.stringMatching(
      /^the server died before it was ready: it exited with status 3\. \D*82\n.*100\n {2}no room$/s,
    ),
  });
});

test.for([
  ['dies', (port) => httpServer(port)],
  ['stays up', (port) => shell(`${httpServer(port).join(' ')}; sleep 500`)],
])('where the port is taken and the server %s, its holder gets no load', async ([, command], context) => {
  needScripts(context, fixture('client.pl'));
  const holder = await listening((socket) => socket.on('error', () => {}).end('1'));
  onTestFinished(() => holder.close());
  const { port } = holder.address();
  const flag = join(scratch(), 'loaded');
  await expect(
    compare(command(port), { ...briefly, ready: client(port), load: `touch ${flag}` }),
  ).rejects.toThrow(/found its port taken.*EADDRINUSE/s);
  expect(existsSync(flag)).toBe(false);
});

test.for([
  [{ ready: 'echo not yet >&2; false', timeLimit: 1 }, /never ready: .*status 1: not yet.*starting up/s],
  [{ timeLimit: 1 }, /never ready: .*listened on no socket.*starting up/s],
  [{ ready: 'true', load: 'echo refused; exit 2' }, /the load exited with status 2.*refused.*starting up/s],
  [{ ready: 'true', load: 'sleep 500', timeLimit: 2 }, /the load stopped at the time limit/],
  [{ ready: 'true', load: 'echo 5 an hour', figures: [rate] }, /pattern of rate finds no number.*5 an hour/s],
])('%o fails with the cause, and leaves nothing running', async ([options, message], context) => {
  needTool(context, 'setsid');
  const pid = join(scratch(), 'pid');
  const command = shell(`echo starting up; setsid sleep 500 & echo $! >${pid}; wait`);
  await expect(compare(command, { ...briefly, load: 'true', ...options })).rejects.toThrow(message);
  expect(existsSync(`/proc/${readFileSync(pid, 'utf8').trim()}`)).toBe(false);
});

test('an abort ends the server and its load', async (context) => {
  const { command, left } = await forking(context);
  const [pid, stopper] = [join(scratch(), 'pid'), new AbortController()];
  const comparing = compare(command, {
    ...briefly,
    load: `echo $$ >${pid}.new; mv ${pid}.new ${pid}; sleep 500`,
    signal: stopper.signal,
  });
  while (!existsSync(pid)) await setTimeout(20);
  stopper.abort();
  expect((await comparing).warnings[0]).toContain('interrupted');
  expect([left(), existsSync(`/proc/${readFileSync(pid, 'utf8').trim()}`)]).toEqual([[], false]);
});

test("tune takes a server, and a load's figure as its goal", async (context) => {
  needScripts(context, fixture('client.pl'));
  const script =
    '$s = IO::Socket::INET->new(Listen => 1, ReuseAddr => 1, LocalAddr => "127.0.0.1:$ARGV[0]"); while ($c = $s->accept) { <$c>; <$c>; print $c ($ENV{LD_PRELOAD} ? 200 : 100); close $c }';
  const port = await freePort();
  const { tuning } = await tune(['perl', '-MIO::Socket::INET', '-e', script, `${port}`], {
    ...{ allocators: ['lea'], goal: 'load', figures: [rate], load: client(port), budget: 15 },
  });
  expect(tuning).toMatchObject({ allocator: 'lea', schema: 1 });
});

test.for([
  ['SET: rps=1\rSET: 12,345.5 requests per second\n', 'n=higher:([0-9.,]+) requests', 12345.5],
  ['99% 1\r\n99% \x1b[1m850.00us\x1b[0m\r\n', 'n=lower:^99% (\\S+)$', 0.85],
  ['Req/Sec 12.5k', 'n=HIGHER:Sec +(\\S+)', 12500],
  ['errors: 0', 'n=lower:errors: (.*)', 0],
  ['errors: none', 'n=lower:errors: (.*)', undefined],
])('from %j, %s reads %s', ([output, figure, value]) => {
  expect(readFigure(parseFigure(figure), output)).toEqual(value && expect.closeTo(value));
});

test.for([
  [['--ready', 'true'], /--ready is for a server; add --load/],
  [['--goal', 'load'], /add --load/],
  [['--goal', 'load', '--load', 'true'], /needs a figure/],
  [['--load', ' '], /load: expected a shell command/],
  [['--load', 'true', '--figure', 'rps=(\\d+)'], /NAME=higher:PATTERN/],
  [['--load', 'true', '--figure', 'rps=higher:\\d+'], /in brackets/],
  [['--load', 'true', '--figure', 'rps=higher:(\\d+'], /a regular expression \(/],
  [['--rest', '9999'], /rest: expected seconds/],
])('%s is a usage error', ([args, message]) => {
  expect(heapsmith(['compare', ...args, '--', 'true'])).toMatchObject({
    status: 2,
    stderr: expect.stringMatching(message),
  });
});
