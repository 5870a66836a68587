import { geometricMean } from 'simple-statistics';
import type { Figures } from '../../lib/measure/figures.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { SCALE_GROUPS, type ScaleRow, Scaling } from '../../lib/measure/scaling.js';
import { judge, target } from '../../lib/measure/targets.js';
import { ANVIL, ifEntered, mimallocOf, over } from './anvil-targets.js';
import { PRETENDED_PROCESSORS } from './scale-workloads.js';

type Reading = (scaling: Scaling, row: ScaleRow) => number;

/** Anvil's targets, from medians. */
export function scaleTargets(measurement: Measurement): Target[] {
  const { name: peer, title } = mimallocOf(measurement);
  const { timed, counted } = new Scaling(measurement);
  const across =
    (rows: ScaleRow[], read: Reading) =>
    (figures: Figures): number[] => {
      const scaling = new Scaling(measurement, figures);
      return rows.map((row) => read(scaling, row));
    };
  const on = (...counts: number[]): ScaleRow[] => timed.filter(({ threads }) => counts.includes(threads));
  const time: Reading = (scaling, row) => scaling.rate(row, peer) / scaling.rate(row, ANVIL);
  const steady = counted.filter(({ group }) => group !== SCALE_GROUPS.apart);
  const pretended = steady.filter(({ counts }) => counts === 'pretended');
  const pooled = timed.filter(({ sleepers }) => sleepers > 0);
  const spread = counted.filter(({ shape }) => shape === 'spread');

  return judge(
    measurement,
    ifEntered(measurement, [
      target(
        `anvil: gain from a second thread against that of ${title}, worst case`,
        'at least',
        0.9,
        across(on(2), (scaling, row) => scaling.gain(row, ANVIL) / scaling.gain(row, peer)),
      ),
      ...['one thread', 'two threads'].map((threads, index) =>
        target(`anvil: time against ${title} on ${threads}, geometric mean`, 'at most', 0.85, (figures) =>
          over(across(on(index + 1), time)(figures), geometricMean, Number),
        ),
      ),
      target(`anvil: time against ${title} on either, worst case`, 'at most', 1.25, across(on(1, 2), time)),
      target(
        'anvil: locks of the whole process in a million calls, worst case',
        'at most',
        100,
        across(steady, (scaling, row) => scaling.locks(row)),
        '',
      ),
      target(
        `anvil: share of a run under those, ${PRETENDED_PROCESSORS} processors pretended, worst case`,
        'at most',
        0.4,
        across(pretended, (scaling, row) => 100 * scaling.lockedShare(row)),
        '%',
      ),
      target(
        'anvil: time beside sleeping threads against that alone, worst case',
        'at most',
        1.1,
        across(pooled, (scaling, row) => 1 / scaling.gain(row, ANVIL)),
      ),
      target(
        'anvil: frees on the quick path, with slots spread over 64 GiB',
        'at least',
        99,
        across(spread, (scaling, row) => 100 * scaling.quickShare(row)),
        '%',
      ),
    ]),
  );
}
