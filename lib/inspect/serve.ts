import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import type { ServerResponse } from 'node:http';
import type { AddressInfo } from 'node:net';
import { join } from 'node:path';
import { HeapsmithError, invalid, messageOf, UsageError } from '../errors.js';
import { inScratch } from '../files.js';
import { checkOptions, flag, text } from '../options.js';
import { profileOf } from '../trace/profile.js';
import { type Target, targetsOf, withDescendants } from './processes.js';
import { snapshotOf } from './snapshot.js';
import { gatherStats, requireRead, type TreeOptions } from './stats.js';

export interface ServeOptions extends TreeOptions {
  /** `HOST:PORT`, or a port on loopback; by default 127.0.0.1:9742. Port 0 is any that is free. */
  listen?: string | undefined;
}

export interface Serving {
  /** Without a slash at its end. */
  url: string;
  close(): Promise<void>;
}

const LOOPBACK = '127.0.0.1';
const USUAL_PORT = '9742';
const PLAIN = 'text/plain; charset=utf-8';

/** A host must be named, so that no slip opens it to the network. */
function addressOf(listen: string): { host: string; port: number } {
  const [, bracketed, name, port] = /^(?:(?:\[([^\]]+)\]|([^:\s]+)):)?(\d{1,5})$/.exec(listen.trim()) ?? [];
  if (!(Number(port) < 2 ** 16)) throw invalid('listen', 'a port, or HOST:PORT such as 0.0.0.0:9742', listen);
  return { host: bracketed ?? name ?? LOOPBACK, port: Number(port) };
}

/** Work is done one at a time, and those who ask for the same meanwhile share it. So no client can swamp the host. */
function inTurns<Value>(): (key: unknown, work: () => Promise<Value>) => Promise<Value> {
  const waiting = new Map<unknown, Promise<Value>>();
  let last: Promise<unknown> = Promise.resolve();
  return (key, work) => {
    const result = waiting.get(key) ?? last.then(work).finally(() => waiting.delete(key));
    waiting.set(key, result);
    last = Promise.allSettled([last, result]).then(() => {});
    return result;
  };
}

function heapProfileOf(target: Target): Promise<Buffer> {
  return inScratch(async (scratch) => {
    const { file } = await snapshotOf(target, join(scratch, 'heap.trace'));
    await profileOf(file, { pprof: join(scratch, 'heap.pprof') });
    return readFileSync(join(scratch, 'heap.pprof'));
  });
}

function send(response: ServerResponse, status: number, body: string | Buffer, type = PLAIN): void {
  // With the last, `go tool pprof` shows an error's text.
  const headers = { 'Content-Type': type, 'X-Content-Type-Options': 'nosniff', 'X-Go-Pprof': '1' };
  response.writeHead(status, { ...headers, Allow: 'GET, HEAD' }).end(body);
}

/** Serves `/metrics` and `/debug/pprof/heap` for running processes; by default for this one. It only reads. */
export async function serveAnvil(
  pids: number | readonly number[] = process.pid,
  options: ServeOptions = {},
): Promise<Serving> {
  checkOptions(options, { tree: flag, listen: text });
  const [address, roots] = [addressOf(options.listen ?? USUAL_PORT), targetsOf(pids)];
  const [first] = requireRead(await gatherStats(roots, options.tree)).processes;
  const { METRICS_TYPE, toPrometheus } = await import('./metrics.js');
  const [forMetrics, forProfiles] = [inTurns<string>(), inTurns<Buffer>()];

  const answer = async (url: URL, response: ServerResponse): Promise<void> => {
    if (url.pathname === '/metrics') {
      const metrics = await forMetrics('', async () => toPrometheus(await gatherStats(roots, options.tree)));
      return send(response, 200, metrics, METRICS_TYPE);
    }
    if (url.pathname !== '/debug/pprof/heap')
      return send(response, url.pathname === '/' ? 200 : 404, '/metrics\n/debug/pprof/heap?pid=PID\n');
    if (url.searchParams.has('seconds'))
      return send(
        response,
        400,
        'it has only what is live now; take two profiles, and compare them with -base\n',
      );
    const pid = url.searchParams.get('pid') ?? String(first?.pid);
    const target = (options.tree ? withDescendants(roots) : roots).find((each) => String(each.pid) === pid);
    if (!target) throw new UsageError('that process is not served here; /metrics lists those that are');
    send(response, 200, await forProfiles(pid, () => heapProfileOf(target)), 'application/octet-stream');
  };

  const server = (await import('node:http')).createServer((request, response) => {
    if (request.method !== 'GET' && request.method !== 'HEAD')
      return send(response, 405, 'it only reads; use GET\n');
    if (!URL.canParse(request.url ?? '', 'http://here')) return send(response, 400, 'that is no path\n');
    answer(new URL(request.url ?? '', 'http://here'), response).catch((error: unknown) =>
      send(response, error instanceof UsageError ? 404 : 503, `${messageOf(error)}\n`),
    );
  });
  await once(server.listen(address), 'listening').catch((error: unknown) => {
    throw new HeapsmithError(`cannot listen (${messageOf(error)}); give --listen another address or port`);
  });
  const { address: host, port } = server.address() as AddressInfo;
  return {
    url: `http://${host.includes(':') ? `[${host}]` : host}:${port}`,
    close: async () => {
      server.close().closeAllConnections();
      await once(server, 'close');
    },
  };
}
