// What to do next about a process's memory, from the largest cause down.

import { quoted } from '../shell.js';
import { formatSize, MiB } from '../units.js';
import type { ProcessStats } from './stats-result.js';

/** A part is worth a word from this share of RSS, and this size. */
const [LEAST_SHARE, LEAST_BYTES] = [0.15, 4 * MiB];
/** The share of a limit from which Anvil writes its first dump. */
const NEAR = 0.8;
const MOST_STEPS = 3;

const HELPERS: Record<ProcessStats['helper'], string> = {
  running: 'running',
  unneeded: 'none, since too little free memory waits for one',
  unavailable: 'none, since Anvil is linked in, or came by dlopen; preload libanvil.so to have one',
  'turned-off': 'none, since ANVIL_BACKGROUND is off or ANVIL_CHECK is on',
  'own-filter': 'none, since the program has installed a seccomp filter, or HEAPSMITH_PLAIN_CALLS is set',
  'inherited-filter':
    'none, since an inherited seccomp filter may forbid it; if not, set ANVIL_BACKGROUND=on',
  scheduling: 'none, since the thread that would start it is real-time or SCHED_IDLE',
  'task-limit': "none, since the process is near `ulimit -u` or its cgroup's pids.max; raise that",
  forked: 'none, since it left for a fork; it returns when free memory waits',
  changed: 'none, since rights, limits or scheduling changed under it, or there is no /proc; it tries again',
  failed: 'none, since the system refused a thread, or would not tell its limits; it tries again',
};

export const describeHelper = ({ helper }: ProcessStats): string => HELPERS[helper];

function nearLimit({ cgroupLimitBytes, cgroupRoomBytes, liveBytes, settings }: ProcessStats): string[] {
  if (cgroupLimitBytes > 0 && cgroupRoomBytes < (1 - NEAR) * cgroupLimitBytes)
    return [
      `Only ${formatSize(cgroupRoomBytes)} is left in its cgroup. Raise the limit, or save what you need now.`,
    ];
  return settings.softLimit > 0 && liveBytes > settings.softLimit
    ? ['The live blocks alone are past the soft limit, so Anvil keeps nothing for later, which costs time.']
    : [];
}

function dumpTrouble({ dumping, cgroupLimitBytes, settings, pid }: ProcessStats): string[] {
  if (dumping === 'failed')
    return [
      "Anvil could not write to ANVIL_DUMP_DIR; the program's stderr says why. Mend that before the limit comes.",
    ];
  return dumping === 'armed' && cgroupLimitBytes === 0 && settings.softLimit === 0
    ? [
        `ANVIL_DUMP_DIR is set, but no limit is known, so no dump will come. \`heapsmith set ${pid} soft-limit=SIZE\` sets one.`,
      ]
    : [];
}

/** For figures from a file, whose process may be long gone. `trace` is the snapshot that was written with them. */
export function stepsForStored(stats: ProcessStats, trace?: string): string[] {
  return trace === undefined
    ? ['These figures are stored. If the process still runs:', ...nextSteps(stats)]
    : [`See which lines made the live blocks: \`heapsmith profile ${quoted([trace])}\`.`];
}

export function nextSteps(stats: ProcessStats): string[] {
  const { pid, resident, settings, rssBytes, waitingRequests } = stats;
  if (stats.checking)
    return ['With ANVIL_CHECK=1 the blocks count as not the heap. Restart without it to see them.'];
  if (waitingRequests > 0)
    return [
      ...nearLimit(stats),
      "A request still waits for the program's next allocation. If it is idle, give it some work, and look again.",
    ];
  const causes: [bytes: number, step: string][] = [
    [
      resident.liveBytes,
      settings.sample > 0
        ? `The program holds its live blocks. See which lines made them: \`heapsmith snapshot ${pid} -o heap.trace\`, then \`heapsmith profile heap.trace\`.`
        : `The program holds its live blocks. To see which lines make more: \`heapsmith set ${pid} sample=512K\`, and later \`heapsmith snapshot ${pid} -o heap.trace\`.`,
    ],
    [
      resident.warmBytes + resident.cacheBytes,
      `Free memory is kept for later. \`heapsmith trim ${pid}\` gives it back now; \`heapsmith set ${pid} soft-limit=SIZE\` or a lower warm-ms keeps less.`,
    ],
    [
      resident.gapBytes,
      `Scattered survivors pin the gaps between them. \`heapsmith trim ${pid}\` gives back any gaps of a whole page. If it has been tried, only the program can help, by freeing the survivors or making them together.`,
    ],
    [
      resident.otherBytes,
      `Much is not from malloc: threads' stacks, a runtime's own heap, or mmap. See \`pmap -x ${pid}\`, and that runtime's tools. With PYTHONMALLOC=malloc or USE_ZEND_ALLOC=0, Python and PHP use malloc.`,
    ],
    [
      resident.fileBytes + resident.sharedBytes,
      `Much is code, mapped files or shared memory, which others may count too. See \`pmap -x ${pid}\`.`,
    ],
    [resident.recordBytes, "The heap's records stay at their peak, and serve it again when it grows."],
  ];
  const steps = [
    ...nearLimit(stats),
    ...dumpTrouble(stats),
    ...causes
      .filter(([bytes]) => bytes >= Math.max(LEAST_SHARE * rssBytes, LEAST_BYTES))
      .sort(([a], [b]) => b - a)
      .map(([, step]) => step),
  ];
  return steps.length > 0
    ? steps.slice(0, MOST_STEPS)
    : [`Nothing stands out. \`heapsmith stats ${pid} --watch 10\` shows whether it grows.`];
}
