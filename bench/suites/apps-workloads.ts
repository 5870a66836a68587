import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { findProgram } from '../../lib/allocators/interception.js';
import { runTool } from '../../lib/build-on-demand.js';
import { type Scale, scaler } from '../../lib/measure/bench.js';
import type { Workload } from '../../lib/measure/workload.js';
import { builtFile, packageRoot } from '../../lib/paths.js';
import { formatNumber, formatSize, KiB, MiB } from '../../lib/units.js';
import { ORDERS_QUERY, ordersAsJson, ordersAsXml } from './apps-orders.js';
import { rocksdb, scanDeps } from './apps-threaded.js';
import { needing, python } from './tools.js';

export const GROWING = 'buffers grow';
/** Redis alone needs a contender besides its own allocator to run on glibc's. */
export const REDIS_ON_GLIBC = 'redis-on-glibc';
export const isRedis = (workload: string): boolean => workload.startsWith('redis-');

const source = (name: string): string => join(packageRoot, 'bench/workloads', name);
const sqlite = (script: string, ...statements: string[]): string[] => [
  'sqlite3',
  '-init',
  source(script),
  '-batch',
  ':memory:',
  statements.join('; '),
];

export const ordersInSqlite = (rows: number): string[] =>
  sqlite('apps/orders.sql', `INSERT INTO wanted VALUES (${rows})`, 'SELECT * FROM summary');

export async function appsWorkloads(scale: Scale, scratch: string): Promise<Workload[]> {
  const amount = (full: number): number => Math.round(scaler(scale)(0.02, 0.5, 1) * full);
  const workload = (
    name: string,
    group: string,
    description: string,
    command: string[],
    memoryBytes = 256 * MiB,
  ): Workload => ({
    name,
    group,
    description,
    command,
    memoryBytes,
    appliesTo: (allocator) => allocator.name !== REDIS_ON_GLIBC || isRedis(name),
  });
  const redis = (load: string, group: string, count: number, bytes: number, what: string): Workload => ({
    ...workload(
      `redis-${load}`,
      group,
      `${formatNumber(count)} requests: ${what}`,
      [builtFile('workload-redis'), scratch, load, String(count)],
      count * bytes,
    ),
    harness: true,
    selfMeasured: true,
    ...needing('redis-server'),
  });
  const [words, rows, commits, modules, text] = [
    amount(400_000),
    amount(300_000),
    amount(500),
    amount(100),
    amount(256 * MiB),
  ];
  const repository = join(scratch, 'repository');
  if (findProgram('git') && findProgram('perl')) {
    const script = 'git init -q --bare "$1" && perl "$2" "$3" | git -C "$1" fast-import --quiet';
    await runTool(
      ['sh', '-c', script, 'sh', repository, source('apps/history.pl'), String(commits)],
      scratch,
    );
  }
  const compiled = scale === 'quick' ? 'start.c' : 'pools/objects.cpp';
  const compiler = (name: string, program: string, ...flags: string[]): Workload =>
    workload(name, 'general', `compile ${compiled} at -O2`, [
      program,
      '-x',
      'c++',
      '-std=c++20',
      '-O2',
      '-S',
      '-o',
      '-',
      ...flags,
      source(compiled),
    ]);
  const [functions, ticks, jsonOrders, xmlOrders] = [
    amount(1000),
    amount(50),
    amount(10_000),
    amount(50_000),
  ];
  const input = (name: string, text: string): string => {
    writeFileSync(join(scratch, name), text);
    return join(scratch, name);
  };
  return [
    redis(
      'inserts',
      'general',
      amount(30_000),
      12 * KiB,
      '90% SET and 10% GET, with values of 100 B to 40 KiB',
    ),
    redis(
      'appends',
      GROWING,
      amount(100_000),
      4 * KiB,
      '90% APPEND of up to 4 KiB to 64 keys, and 10% GETRANGE',
    ),
    workload('perl-words', 'general', `index ${formatNumber(words)} words in nested hashes`, [
      'perl',
      source('apps/words.pl'),
      String(words),
    ]),
    workload(
      'perl-append',
      GROWING,
      `build a string of ${formatSize(text)} with .=`,
      ['perl', source('append.pl'), String(text)],
      3 * text,
    ),
    workload(
      'sqlite-orders',
      'general',
      `insert, index and group ${formatNumber(rows)} rows`,
      ordersInSqlite(rows),
    ),
    workload(
      'sqlite-concat',
      GROWING,
      `build a string of ${formatSize(text)} with group_concat`,
      sqlite('group_concat.sql', `INSERT INTO wanted VALUES (${text})`, 'SELECT * FROM concatenated'),
      3 * text,
    ),
    {
      ...workload('git-log', 'general', `the diffs of ${formatNumber(commits)} commits`, [
        'git',
        '-C',
        repository,
        'log',
        '--patch',
        '--stat',
        '--format=%H',
        'main',
      ]),
      ...needing('perl'),
    },
    compiler('g++', 'g++', '-frandom-seed=1'),
    compiler('clang', 'clang-19'),
    {
      ...workload(
        'python-modules',
        'general',
        `parse, rewrite and compile ${formatNumber(functions)} functions in Python, on malloc`,
        [python(), source('apps/modules.py'), String(functions)],
      ),
      variables: { PYTHONMALLOC: 'malloc', PYTHONHASHSEED: '0' },
    },
    workload(
      'lua-entities',
      'general',
      `simulate ${formatNumber(ticks)} ticks of a world of Lua tables, closures and strings`,
      ['lua5.4', source('apps/entities.lua'), String(ticks)],
    ),
    workload('jq-orders', 'general', `group and sum ${formatNumber(jsonOrders)} orders in JSON`, [
      'jq',
      '--compact-output',
      '--from-file',
      source('apps/orders.jq'),
      input('orders.json', ordersAsJson(jsonOrders)),
    ]),
    workload(
      'xmllint-orders',
      'general',
      `parse and query ${formatNumber(xmlOrders)} orders in XML`,
      ['xmllint', '--nonet', '--xpath', ORDERS_QUERY, input('orders.xml', ordersAsXml(xmlOrders))],
      384 * MiB,
    ),
    workload('node-wasm', 'general', `compile and link ${formatNumber(modules)} WebAssembly modules`, [
      process.execPath,
      join(packageRoot, 'dist/bench/workloads/apps/wasm.js'),
      String(modules),
    ]),
    ...[rocksdb(scratch, amount(10_000), amount(80_000)), scanDeps(scratch, amount(250))].map((program) => ({
      ...workload(program.name, 'general', program.description, [...program.command]),
      ...program,
    })),
  ];
}
