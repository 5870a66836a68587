// Call paths as a tree of functions.

import { type Estimate, exact, sumOf } from '../../trace/estimate.js';

export interface Branch {
  name: string;
  value: number;
  /** The sums of its paths' figures. */
  figures: Estimate[];
  /** The part of the value that is of paths which end here. */
  own: number;
  /** The value at each of its files and lines. */
  locations: Map<string, number>;
  children: Branch[];
}

export interface WeighedPath {
  /** From the root. */
  names: readonly string[];
  locations?: readonly string[];
  value: number;
  /** In a profile, the value with its error; in a diff, the old amount and the new. */
  figures: readonly Estimate[];
}

function addTo(sum: { value: number; figures: readonly Estimate[] }, { value, figures }: WeighedPath): void {
  sum.value += value;
  sum.figures = figures.map((figure, index) => sumOf([figure, sum.figures[index] ?? exact(0)]));
}

/** One for each list of names. The values of its threads and lines are summed, and may cancel; it has the lines of the heaviest. */
export function merged(paths: readonly WeighedPath[]): WeighedPath[] {
  const byNames = new Map<string, WeighedPath>();
  for (const path of paths.toSorted((a, b) => b.value - a.value)) {
    const key = path.names.join('\0');
    const known = byNames.get(key);
    if (known) addTo(known, path);
    else byNames.set(key, { ...path });
  }
  return [...byNames.values()];
}

const branchOf = (name: string): Branch => ({
  name,
  value: 0,
  own: 0,
  figures: [],
  locations: new Map(),
  children: [],
});

/** Of the paths whose value is above 0. */
export function treeOf(paths: readonly WeighedPath[]): Branch {
  const root = branchOf('all');
  const byName = new Map<Branch, Map<string, Branch>>();
  for (const path of paths.filter(({ value }) => value > 0)) {
    const branches = [root];
    for (const [depth, name] of path.names.entries()) {
      const parent = branches.at(-1) ?? root;
      const known = byName.get(parent) ?? new Map<string, Branch>();
      const branch = known.get(name) ?? branchOf(name);
      const location = path.locations?.[depth];
      if (location) branch.locations.set(location, (branch.locations.get(location) ?? 0) + path.value);
      if (depth === path.names.length - 1) branch.own += path.value;
      if (!known.has(name)) parent.children.push(branch);
      byName.set(parent, known.set(name, branch));
      branches.push(branch);
    }
    for (const branch of branches) addTo(branch, path);
  }
  for (const branch of byName.keys()) branch.children.sort((a, b) => b.value - a.value);
  return root;
}

const MOST_LOCATIONS = 3;

/** The chief ones first. */
export function describeLocations({ locations }: Branch): string {
  const all = [...locations].sort(([, a], [, b]) => b - a).map(([location]) => location);
  return [...all.slice(0, MOST_LOCATIONS), ...(all.length > MOST_LOCATIONS ? ['…'] : [])].join(', ');
}

/** Letter case aside, and never as a pattern. */
export const hasText = (name: string, text: string): boolean =>
  text !== '' && name.toLowerCase().includes(text.toLowerCase());

export const shareOf = (value: number, whole: number): string =>
  `${((100 * value) / (whole || 1)).toFixed(1)}%`;
