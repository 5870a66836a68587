// The standard errors that a sampled profile stores, from the engine's variances.

import type { Variances } from './engine.js';
import type { Weighed } from './profile-result.js';

/** Where each is in a `Variances`. */
const PLACES = { allocations: 0, bytes: 1, leakedBlocks: 2, leakedBytes: 3, blocksAtPeak: 4, bytesAtPeak: 5 };
export type Figure = keyof typeof PLACES;

export interface Counted {
  variances?: Variances;
}

export function varianceOf(counted: readonly Counted[], figure: Figure): number {
  return counted.reduce((total, { variances }) => total + (variances?.[PLACES[figure]] ?? 0), 0);
}

/** Nothing, unless the trace is sampled. `leaking` are those whose blocks count as leaks. */
export function errorsOf(
  counted: readonly Counted[],
  leaking: readonly Counted[],
  figures: readonly Figure[],
): Pick<Weighed, 'standardErrors'> {
  if (!counted[0]?.variances) return {};
  const errorOf = (figure: Figure): number =>
    Math.round(Math.sqrt(varianceOf(figure.startsWith('leaked') ? leaking : counted, figure)));
  return { standardErrors: Object.fromEntries(figures.map((figure) => [figure, errorOf(figure)])) };
}
