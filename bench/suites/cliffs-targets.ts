import { CLIFF_GROUPS, PROMISED, standingsOf } from '../../lib/measure/promise.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { judge, target } from '../../lib/measure/targets.js';
import { ANVIL } from './anvil-targets.js';

export function cliffsTargets(measurement: Measurement): Target[] {
  const standings = standingsOf(measurement, ANVIL, CLIFF_GROUPS.drawn);
  const kept = standings.filter(({ worst }) => worst <= PROMISED).length;
  const finished = standings.filter(({ worst }) => worst !== Infinity);
  return judge(measurement, [
    target(
      'anvil: programs that keep the promise',
      'at least',
      99,
      () => (100 * kept) / standings.length,
      '%',
    ),
    target("anvil: the worst of the promise's ratios", 'at most', 2, ({ memory }) => {
      // So that a failure misses it.
      for (const { workload } of standings) memory(workload, ANVIL);
      return finished[0]?.worst ?? Number.NaN;
    }),
  ]);
}
