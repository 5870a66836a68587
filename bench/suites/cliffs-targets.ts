import { CLIFF_GROUPS, PROMISED, ratiosOf, standingsOf } from '../../lib/measure/promise.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { judge, shareTarget, target } from '../../lib/measure/targets.js';
import { ANVIL } from './anvil-targets.js';

export function cliffsTargets(measurement: Measurement): Target[] {
  const standings = standingsOf(measurement, ANVIL, CLIFF_GROUPS.drawn);
  const kept = standings.filter(({ worst }) => worst <= PROMISED).length;
  // Only those that broke the promise were run again, and so have intervals.
  const suspects = standings.slice(0, standings.length - kept);
  const targets = judge(measurement, [
    shareTarget('anvil: programs that keep the promise', 'at least', 99, {
      count: kept,
      tries: standings.length,
    }),
    target("anvil: the worst of the promise's ratios", 'at most', 2, (figures) =>
      suspects.length === 0
        ? (standings[0]?.worst ?? Number.NaN)
        : suspects.flatMap(({ workload }) =>
            Object.values(ratiosOf(figures, workload, ANVIL, String(measurement.settings.rival))),
          ),
    ),
  ]);
  // The suite adds no rounds.
  return targets.map(({ awaits: _, ...rest }) => rest);
}
