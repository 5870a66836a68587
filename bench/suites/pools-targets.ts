import { geometricMean } from 'simple-statistics';
import { namesOfKind } from '../../lib/allocators/catalogue.js';
import type { Figure, Figures } from '../../lib/measure/figures.js';
import type { Measurement, Target } from '../../lib/measure/result.js';
import { everyCase, type Goal, judge, target } from '../../lib/measure/targets.js';

/** The paper's orders. */
export const ORDERS = {
  normal: 'all allocated, then freed in reverse',
  specified: 'in frames of 1,000, of which a quarter live to the end',
  random: 'all allocated, then freed in random order',
  random2: 'in random bursts, each followed by freeing a random share',
  worst: 'all allocated, then freed so that each is in another page than the last',
};

/** The stock allocators, with huge pages and without. The target for the fastest peer was set with these. */
export const GENERAL = namesOfKind('stock', 'huge-pages');
const PEERS = [...GENERAL, 'boost-pool', 'pmr-pool'];

export function poolsTargets(measurement: Measurement): Target[] {
  const orders = Object.keys(ORDERS).flatMap((order) =>
    measurement.settings.scale === 'full' ? [order, `${order}-1m`] : [order],
  );
  /** LinkedPool's speed in each order, against each of some peers. */
  const gains = ({ named }: Figures, peers: string[]): number[] => {
    const both = named('bothSeconds');
    return orders.flatMap((order) => peers.map((peer) => both(order, peer) / both(order, 'LinkedPool')));
  };
  const ratio = (figure: Figure, workload: string): number =>
    figure(workload, 'customnew') / figure(workload, 'glibc');
  const memorySaved = (one: number, other: number): Goal =>
    target(
      `customnew: memory saved, nodes of ${one} and ${other} bytes`,
      'at least',
      15,
      ({ memory }) => 100 * (1 - ratio(memory, `nodes-${one}-${other}`)),
      '%',
    );
  return judge(measurement, [
    target('LinkedPool: speed against glibc, geometric mean of the orders', 'at least', 2, (figures) =>
      geometricMean(gains(figures, ['glibc'])),
    ),
    target('LinkedPool: speed against glibc, worst order', 'at least', 1, (figures) =>
      everyCase(gains(figures, ['glibc'])),
    ),
    target(
      'LinkedPool: time against the fastest peer, huge pages included, worst order',
      'at most',
      1.1,
      (figures) => everyCase(gains(figures, PEERS).map((gain) => 1 / gain)),
    ),
    target(
      'LinkedPool: overhead for each object of 24 or 128 bytes',
      'at most',
      1,
      ({ named }) =>
        everyCase(['normal', 'size-128'].map((name) => named('overheadBytes')(name, 'LinkedPool'))),
      ' B',
    ),
    target(
      'BitPool: overhead for each integer',
      'at most',
      0.2,
      ({ named }) => named('overheadBytes')('size-4', 'BitPool'),
      ' B',
    ),
    target(
      'LinkedPool: RSS given back, worst order',
      'at least',
      90,
      ({ named }) =>
        everyCase(
          ['normal', 'random', 'worst'].map((order) => 100 * named('givenBackShare')(order, 'LinkedPool')),
        ),
      '%',
    ),
    target(
      'customnew: speed against glibc, nodes of 32 and 48 bytes',
      'at least',
      1.3,
      ({ time }) => 1 / ratio(time, 'nodes-32-48'),
    ),
    memorySaved(32, 48),
    memorySaved(24, 40),
    target("customnew: memory against glibc's, 17-byte objects", 'at most', 1.03, ({ memory }) =>
      ratio(memory, 'size-17'),
    ),
  ]);
}
