// Processes to look into.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { startService } from '../../bench/suites/service.js';
import { anvilStats } from '../../lib/inspect/stats.js';
import { builtFile } from '../../lib/paths.js';
import { scratch } from './helpers.js';
import { withOwnMounts } from './needs.js';

export const SERVICE = builtFile('workload-service');
/** Nothing ages, and only the program's own calls see to requests. */
export const STILL = { ANVIL_WARM_MS: '3600000', ANVIL_BACKGROUND: 'off' };

/** bench/workloads/service.c, for the length of a test. */
export async function service(variables = {}, command = [SERVICE]) {
  const started = await startService(variables, command);
  onTestFinished(() => started.end());
  return { ...started, stats: async () => (await anvilStats(started.pid)).processes[0] };
}

export function expectNear(value, wanted, share) {
  expect(value).toBeGreaterThanOrEqual(wanted * (1 - share));
  expect(value).toBeLessThanOrEqual(wanted * (1 + share));
}

const GROUP_FILES = {
  1: ['4:memory:/', 'cgroup cgroup rw,memory', 'memory.limit_in_bytes', 'memory.usage_in_bytes'],
  2: ['0::/', 'cgroup2 cgroup2 rw', 'memory.max', 'memory.current'],
};

/** A mock cgroup, and a command that starts the service in it. */
export function mockGroup(context, limit, version = 2) {
  const root = scratch();
  const [membership, mount, limitFile, usageFile] = GROUP_FILES[version];
  const write = (name, text) => writeFileSync(join(root, name), `${text}\n`);
  write('cgroup', membership);
  write('mountinfo', `30 20 0:30 / ${root.replaceAll(' ', '\\040')} rw - ${mount}`);
  write(limitFile, limit);
  write(usageFile, 0);
  const script = 'for f in cgroup mountinfo; do mount --bind "$0/$f" /proc/$$/$f || exit; done; exec "$1"';
  return {
    command: [...withOwnMounts(context), 'sh', '-c', script, root, SERVICE],
    fill: (percent) => write(usageFile, Math.round((limit * percent) / 100)),
  };
}
