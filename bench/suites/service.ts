// Drives bench/workloads/service.c.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { createInterface } from 'node:readline';
import { allocatorEnvironment } from '../../lib/allocators/environment.js';
import { HeapsmithError } from '../../lib/errors.js';
import { builtFile } from '../../lib/paths.js';

export interface Service {
  pid: number;
  /** Gives its answer. */
  tell(...words: (string | number)[]): Promise<string>;
  /** Gives what it wrote to stderr. */
  end(): Promise<string>;
}

/** Under Anvil, unless the variables say otherwise. `command` must become that program, or have it as a child. */
export async function startService(
  variables: Record<string, string> = {},
  [program, ...args]: readonly [string, ...string[]] = [builtFile('workload-service')],
): Promise<Service> {
  const child = spawn(program, args, {
    env: { ...process.env, ...allocatorEnvironment('anvil'), ...variables },
  });
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  const closed = once(child, 'close');
  let complaint = '';
  child.stderr.on('data', (chunk: Buffer) => {
    complaint += chunk;
  });
  child.stdin.on('error', () => {});
  const service: Service = {
    pid: child.pid ?? 0,
    async tell(...words) {
      child.stdin.write(`${words.join(' ')}\n`);
      const { value, done } = await answers.next();
      if (done)
        throw new HeapsmithError(`the service ended at "${words.join(' ')}" (${await closed}): ${complaint}`);
      return value;
    },
    async end() {
      child.stdin.end();
      await closed;
      return complaint;
    },
  };
  await service.tell('call');
  return service;
}
