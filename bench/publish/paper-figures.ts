// The tables of the suites that follow the papers: realloc, collections, layers, pools and compact.

import { GROUPS } from '../../lib/report/growth-overview.js';
import { formatNumber } from '../../lib/units.js';
import { mimallocOf } from '../suites/anvil-targets.js';
import { ORDERS } from '../suites/pools-targets.js';
import { bothWays, type Figures, type Sheet, type Sheets, shown, table } from './sheet.js';

function growthMeans(both: Sheet[]): string {
  const rows = both.flatMap((sheet) => {
    const { name } = mimallocOf(sheet.measurement);
    const growth = sheet.workloads(new RegExp(GROUPS.growth));
    return ['anvil', 'brug'].map((ours) => [
      `${ours} against ${sheet.title(name)}${sheet.measurement.settings.hugePages ? '' : ', huge pages off'}`,
      ...(['time', 'memory'] as const).map((of) =>
        sheet.mean({ workloads: growth, top: ours, bottom: name, of }),
      ),
    ]);
  });
  return table(['Large growth', 'Time', 'Peak RSS'], rows);
}

function reallocFigures([on, off]: [Sheet, Sheet]): Figures {
  const sweep = on.workloads(/^threads-/);
  const rest = on.workloads().filter((name) => !sweep.includes(name));
  return {
    'realloc-work': on.work([...rest, ...sweep.slice(0, 1)]),
    realloc: on.grid(rest),
    'realloc-off': off.grid(rest),
    'realloc-moves': on.grid(sweep, ({ movesPerThread }) => formatNumber(movesPerThread?.median ?? 0)),
    'realloc-targets': on.targets(off),
    'realloc-means': growthMeans([on, off]),
  };
}

/** Each part has a result of its own, and they share the one with huge pages off. */
function collectionsFigures(sheets: Sheets): Figures {
  const off = sheets('collections-no-huge-pages');
  const parts = { collections: 'collections', rust: 'collections-rust', arrow: 'collections-node' };
  return Object.fromEntries(
    Object.entries(parts).flatMap(([name, result]) => {
      const on = sheets(result);
      return [
        [`${name}-work`, on.work()],
        [name, on.grid(on.workloads())],
        [`${name}-off`, off.grid(off.workloads().filter((each) => on.workloads().includes(each)))],
        [`${name}-targets`, on.targets(off)],
      ];
    }),
  );
}

function layersFigures(layers: Sheet): Figures {
  const threaded = layers.workloads(/^threads$/);
  return {
    'layers-work': layers.work(),
    layers: layers.list(layers.workloads().filter((name) => !threaded.includes(name))),
    'layers-threads': layers.list(threaded),
    'layers-targets': layers.targets(),
  };
}

function poolsFigures([on, off]: [Sheet, Sheet]): Figures {
  const orders = Object.keys(ORDERS);
  const nodes = on.workloads(/^nodes-/);
  return {
    'pools-work': on.work([...orders, ...nodes]),
    pools: on.grid([...orders, ...on.workloads(/-1m$/)], shown('bothSeconds')),
    'pools-off': off.grid(orders, shown('bothSeconds')),
    'pools-nodes': on.grid(nodes),
    'pools-nodes-off': off.grid(nodes),
    'pools-targets': on.targets(),
  };
}

function compactFigures(compact: Sheet): Figures {
  return {
    compact: compact.grid(compact.workloads(/^documents$/), shown('largestBytes')),
    'compact-calls': compact.grid(compact.workloads(/^speed$/), shown('eachCallSeconds')),
    'compact-targets': compact.targets(),
  };
}

export function paperFigures(sheets: Sheets): Figures {
  return {
    ...reallocFigures(bothWays(sheets, 'realloc')),
    ...collectionsFigures(sheets),
    ...layersFigures(sheets('layers')),
    ...poolsFigures(bothWays(sheets, 'pools')),
    ...compactFigures(sheets('compact')),
  };
}
