import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { benchApps } from '../../lib/index.js';
import { packageRoot } from '../../lib/paths.js';
import { needTool, scratch, watchTemporary } from '../support/helpers.js';
import { needScripts } from '../support/needs.js';

test('every program gives the same output and data under Brug and Anvil, and Redis is stopped', async (context) => {
  const tools = [
    'redis-server',
    'perl',
    'sqlite3',
    'git',
    'g++',
    'clang-19',
    'python3',
    'lua5.4',
    'jq',
    'xmllint',
    'db_bench',
    'ldb',
    'clang-scan-deps-19',
  ];
  for (const tool of tools) needTool(context, tool);
  needScripts(context, join(packageRoot, 'bench/workloads/apps/modules.py'));
  const leftRunning = watchTemporary();
  const { results, targets } = await benchApps({
    quick: true,
    runs: 1,
    allocators: ['own', 'redis-on-glibc', 'anvil', 'brug'],
  });
  expect(results.filter(({ status }) => status !== 'ok')).toEqual([]);
  expect([results.length, targets.length]).toEqual([3 * 16 + 2, 7]);
  expect(results[0].figures.requestsEachSecond.median).toBeGreaterThan(0);
  expect(leftRunning()).toBe('');
});

test('a missing program is named and skipped', async () => {
  vi.stubEnv('PATH', scratch());
  onTestFinished(() => vi.unstubAllEnvs());
  const { results } = await benchApps({
    quick: true,
    allocators: ['own'],
    workloads: ['redis-inserts', 'git-log', 'lua-entities', 'xmllint-orders', 'rocksdb', 'clang-scan-deps'],
  });
  expect(results.map(({ reason }) => reason.split(';')[0])).toEqual([
    'redis-server is not installed',
    'git is not installed',
    'lua5.4 is not installed',
    'xmllint is not installed',
    'db_bench is not installed',
    'clang-scan-deps-19 is not installed',
  ]);
});
