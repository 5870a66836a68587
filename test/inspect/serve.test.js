import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test } from 'vitest';
import { serveAnvil } from '../../lib/index.js';
import { examplesDirectory } from '../../lib/paths.js';
import { MiB } from '../../lib/units.js';
import { cli, fixture, needTool, scratch, succeed } from '../support/helpers.js';
import { expectNear, service } from '../support/services.js';

const RULES = join(examplesDirectory, 'anvil-alerts.yml');

async function serving(pids, options) {
  const { url, close } = await serveAnvil(pids, { listen: '0', ...options });
  onTestFinished(close);
  return url;
}

/** Starts a program for the length of the test, and gives the first match in its stderr. */
async function startAndAwait([program, ...args], pattern) {
  const child = spawn(program, args, { stdio: ['ignore', 'ignore', 'pipe'] });
  const closed = once(child, 'close');
  onTestFinished(() => child.kill('SIGKILL') && closed);
  let said = '';
  child.stderr.on('data', (chunk) => {
    said += chunk;
  });
  await expect.poll(() => said, { timeout: 120_000 }).toMatch(pattern);
  return pattern.exec(said)[1];
}

test('Prometheus scrapes the command, with the example rules loaded', async (context) => {
  needTool(context, 'prometheus');
  const { tell, pid } = await service();
  await tell('hold', 0, 32 * MiB, 1024);
  const target = await startAndAwait(
    [process.execPath, cli, 'serve', pid, '--listen', '0'],
    /http:\/\/(127\.0\.0\.1:\d+)/,
  );
  const folder = scratch();
  const config = {
    global: { scrape_interval: '1s' },
    rule_files: [RULES],
    scrape_configs: [{ job_name: 'anvil', static_configs: [{ targets: [target] }] }],
  };
  writeFileSync(join(folder, 'config.yml'), JSON.stringify(config));
  const flags = [
    `--config.file=${folder}/config.yml`,
    `--storage.tsdb.path=${folder}/data`,
    '--web.listen-address=127.0.0.1:0',
  ];
  const address = await startAndAwait(
    ['prometheus', ...flags],
    /"Listening on".* address=(127\.0\.0\.1:\d+)/,
  );
  const live = async () => {
    const answer = await fetch(`http://${address}/api/v1/query?query=anvil_live_bytes{pid="${pid}"}`);
    return Number((await answer.json()).data.result[0].value[1]);
  };
  await expect.poll(live, { timeout: 120_000, interval: 250 }).toBeGreaterThan(0);
  expectNear(await live(), 32 * MiB, 0.01);
});

test("promtool finds no fault in the metrics, and the example's alerts fire when they should", async (context) => {
  needTool(context, 'promtool');
  const { tell, pid } = await service({ ANVIL_SOFT_LIMIT: '1G' });
  await tell('fork');
  const answer = await fetch(`${await serving(pid, { tree: true })}/metrics`);
  const input = await answer.text();
  expect(answer.headers.get('content-type')).toMatch(/^text\/plain; version=0\.0\.4/);
  expect(input.match(/^anvil_up\{pid="\d+"\} 1$/gm)).toHaveLength(2);
  expect(succeed(['promtool', 'check', 'metrics'], { input }).stderr).toBe('');
  succeed(['promtool', 'test', 'rules', fixture('alert-cases.yml')]);
});

test('go tool pprof reads the heap over HTTP', async (context) => {
  needTool(context, 'go');
  const { tell, pid } = await service({ ANVIL_SAMPLE: '16K' });
  await tell('hold', 1, 32 * MiB, 1000);
  const cwd = scratch();
  const env = {
    ...process.env,
    GOCACHE: join(cwd, 'go'),
    GOFLAGS: '',
    GOPROXY: 'off',
    GOTOOLCHAIN: 'local',
    PPROF_TMPDIR: cwd,
  };
  const url = `${await serving(pid)}/debug/pprof/heap`;
  const { stdout } = await promisify(execFile)('go', ['tool', 'pprof', '-top', '-unit=B', url], { env });
  expect(stdout).toMatch(/Type: inuse_space/);
  expectNear(Number(/^ *(\d+)B .* zeroed_site/m.exec(stdout)[1]), 32 * MiB, 0.2);
});

test('it only reads, serves only its own processes, and outlasts them', async () => {
  const [{ pid, stats, end }, other] = [await service(), await service({ ANVIL_SAMPLE: '16K' })];
  const url = await serving(pid);
  const get = async (path, options) => {
    const answer = await fetch(url + path, options);
    return `${answer.status} ${await answer.text()}`;
  };
  expect(url).toMatch(/^http:\/\/127\.0\.0\.1:/);
  expect(await get('/debug/pprof/heap')).toMatch(/^503 .*takes no samples/);
  expect(await stats()).toMatchObject({ waitingRequests: 0, settings: { sample: 0 } });
  expect(await get(`/debug/pprof/heap?pid=${other.pid}`)).toMatch(/^404 .*not served here/);
  expect(await get('/metrics', { method: 'POST' })).toMatch(/^405/);
  expect(await get('/debug/pprof/heap?seconds=2')).toMatch(/^400 .*-base/);
  expect(await get('/other')).toMatch(/^404/);
  const all = await Promise.all(Array.from({ length: 20 }, () => get('/metrics')));
  for (const each of all) expect(each).toMatch(/^200 .*anvil_rss_bytes\{/s);
  await end();
  expect(await get('/metrics')).toContain(`anvil_up{pid="${pid}"} 0`);
});

test('an address that is bad or taken is refused with the remedy', async () => {
  const { pid } = await service();
  for (const listen of [':9742', 'localhost', '70000'])
    await expect(serveAnvil(pid, { listen })).rejects.toThrow(/listen: expected a port, or HOST:PORT/);
  await expect(serveAnvil(pid, { listen: new URL(await serving(pid)).host })).rejects.toThrow(
    /EADDRINUSE.*another address/,
  );
});
