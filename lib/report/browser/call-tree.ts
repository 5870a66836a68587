// Call paths as a tree of functions.

import { type Estimate, exact, sumOf } from '../../trace/estimate.js';

export interface Branch {
  name: string;
  value: number;
  /** The sums of its paths' figures. */
  figures: Estimate[];
  children: Branch[];
}

export interface WeighedPath {
  /** From the root. */
  names: readonly string[];
  value: number;
  /** In a profile, the value with its error; in a diff, the old amount and the new. */
  figures: readonly Estimate[];
}

function addTo(sum: { value: number; figures: readonly Estimate[] }, { value, figures }: WeighedPath): void {
  sum.value += value;
  sum.figures = figures.map((figure, index) => sumOf([figure, sum.figures[index] ?? exact(0)]));
}

/** One for each list of names. The values of its threads and lines are summed, and may cancel. */
export function merged(paths: readonly WeighedPath[]): WeighedPath[] {
  const byNames = new Map<string, WeighedPath>();
  for (const path of paths) {
    const key = path.names.join('\0');
    const known = byNames.get(key);
    if (known) addTo(known, path);
    else byNames.set(key, { ...path });
  }
  return [...byNames.values()];
}

/** Of the paths whose value is above 0. */
export function treeOf(paths: readonly WeighedPath[]): Branch {
  const root: Branch = { name: 'all', value: 0, figures: [], children: [] };
  const byName = new Map<Branch, Map<string, Branch>>();
  for (const path of paths.filter(({ value }) => value > 0)) {
    const branches = [root];
    for (const name of path.names) {
      const parent = branches.at(-1) ?? root;
      const known = byName.get(parent) ?? new Map<string, Branch>();
      const branch = known.get(name) ?? { name, value: 0, figures: [], children: [] };
      if (!known.has(name)) parent.children.push(branch);
      byName.set(parent, known.set(name, branch));
      branches.push(branch);
    }
    for (const branch of branches) addTo(branch, path);
  }
  for (const branch of byName.keys()) branch.children.sort((a, b) => b.value - a.value);
  return root;
}

/** Letter case aside, and never as a pattern. */
export const hasText = (name: string, text: string): boolean =>
  text !== '' && name.toLowerCase().includes(text.toLowerCase());

export const shareOf = (value: number, whole: number): string =>
  `${((100 * value) / (whole || 1)).toFixed(1)}%`;
