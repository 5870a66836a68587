import { addon } from './addon.js';
import { type Allocator, catalogue, isPreloadable } from './allocators/catalogue.js';
import { allocatorEnvironment, checkLoadedByMode, loadedByMode } from './allocators/environment.js';
import { findProgram } from './allocators/interception.js';
import { locate } from './allocators/locate.js';
import { checkPassTools } from './compiler-pass.js';
import { messageOf } from './errors.js';
import { launch } from './measure/launch.js';
import { hugePageMode } from './measure/machine.js';
import { builtFile } from './paths.js';

/** `missing`: something optional, and the rest works. `broken`: something of Heapsmith's own. */
export interface Finding {
  subject: string;
  status: 'ok' | 'missing' | 'broken';
  detail: string;
}

const OPTIONAL_TOOLS = {
  valgrind: 'record --accesses, and counts in the general, layers and trace suites',
  heaptrack: 'the peer in the trace suite',
  perl: 'workloads of the realloc and apps suites',
  sqlite3: 'workloads of the realloc and apps suites',
  'redis-server': 'workloads of the apps and memory suites',
  git: 'a workload of the apps suite',
  python3: 'workloads of the apps and memory suites',
  'lua5.4': 'a workload of the apps suite',
  'clang-19': 'a workload of the apps suite',
  'clang-scan-deps-19': 'a workload of the apps suite',
  db_bench: 'a workload of the apps suite',
  jq: 'a workload of the apps suite',
  xmllint: 'a workload of the apps suite',
};

/** Debian's, where it is not named after the tool. */
const PACKAGES: Readonly<Record<string, string>> = {
  xmllint: 'libxml2-utils',
  db_bench: 'rocksdb-tools',
  'clang-scan-deps-19': 'clang-tools-19',
};

async function attempt(
  subject: string,
  otherwise: Finding['status'],
  check: () => Promise<string>,
): Promise<Finding> {
  try {
    return { subject, status: 'ok', detail: await check() };
  } catch (error) {
    return { subject, status: otherwise, detail: messageOf(error) };
  }
}

/** A library that exists may still not load, as one built for a newer system does not. */
async function tryOut(allocator: Allocator, canLaunch: boolean): Promise<string> {
  const { path, version } = locate(allocator);
  if (!isPreloadable(allocator)) {
    addon();
    return `${version}, in the addon`;
  }
  const variables = allocatorEnvironment(allocator.name, { inherited: {} });
  checkLoadedByMode(variables);
  if (canLaunch) {
    const command = [builtFile('workload-replace'), '4', '16', '1', '1000000'];
    const contender = { library: path, variables };
    await launch(command, contender, { harness: true, timeLimitSeconds: 10 }).catch((error: unknown) => {
      throw new Error(
        `${path} does not work here (${messageOf(error)}). Delete it and run \`npm run install\``,
      );
    });
  }
  return `${version}, ${path ?? 'no library needed'}`;
}

/** What is built, found and missing on this machine, each with its remedy. */
export async function diagnose(): Promise<Finding[]> {
  const native = await attempt('addon', 'broken', async () => {
    addon();
    builtFile('heapsmith-launcher');
    return builtFile('heapsmith.node');
  });
  const findings = [native];
  for (const allocator of catalogue) {
    const needsPeer =
      allocator.library.from === 'vendor' || loadedByMode({ BRUG_ALLOC: allocator.mode ?? '' }).length > 0;
    const otherwise = needsPeer ? 'missing' : 'broken';
    findings.push(await attempt(allocator.name, otherwise, () => tryOut(allocator, native.status === 'ok')));
  }
  const mode = hugePageMode();
  findings.push(
    mode === 'always' || mode === 'madvise'
      ? { subject: 'huge pages', status: 'ok', detail: mode }
      : {
          subject: 'huge pages',
          status: 'missing',
          detail: `${mode}; Anvil and Brug gain less without them. As root, write madvise to /sys/kernel/mm/transparent_hugepage/enabled`,
        },
  );
  for (const [subject, use] of Object.entries(OPTIONAL_TOOLS)) {
    const path = findProgram(subject);
    findings.push({
      subject,
      status: path ? 'ok' : 'missing',
      detail: path ?? `install the package ${PACKAGES[subject] ?? subject} for ${use}`,
    });
  }
  findings.push(await attempt('compiler pass', 'missing', async () => checkPassTools()));
  return findings;
}
