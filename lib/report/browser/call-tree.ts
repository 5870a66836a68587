// Call paths as a tree of functions.

export interface Branch {
  name: string;
  value: number;
  /** In a diff. */
  change: number;
  children: Branch[];
}

export interface WeighedPath {
  /** From the root. */
  names: readonly string[];
  value: number;
  change?: number;
}

/** One for each list of names. The values of its threads and lines are summed, and may cancel. */
export function merged(paths: readonly WeighedPath[]): WeighedPath[] {
  const byNames = new Map<string, WeighedPath>();
  for (const { names, value } of paths) {
    const key = names.join('\0');
    byNames.set(key, { names, value: value + (byNames.get(key)?.value ?? 0) });
  }
  return [...byNames.values()];
}

/** Of the paths whose value is above 0. */
export function treeOf(paths: readonly WeighedPath[]): Branch {
  const root: Branch = { name: 'all', value: 0, change: 0, children: [] };
  const byName = new Map<Branch, Map<string, Branch>>();
  for (const { names, value, change = 0 } of paths.filter((path) => path.value > 0)) {
    const branches = [root];
    for (const name of names) {
      const parent = branches.at(-1) ?? root;
      const known = byName.get(parent) ?? new Map<string, Branch>();
      const branch = known.get(name) ?? { name, value: 0, change: 0, children: [] };
      if (!known.has(name)) parent.children.push(branch);
      byName.set(parent, known.set(name, branch));
      branches.push(branch);
    }
    for (const branch of branches) {
      branch.value += value;
      branch.change += change;
    }
  }
  for (const branch of byName.keys()) branch.children.sort((a, b) => b.value - a.value);
  return root;
}

/** Letter case aside, and never as a pattern. */
export const hasText = (name: string, text: string): boolean =>
  text !== '' && name.toLowerCase().includes(text.toLowerCase());

export const shareOf = (value: number, whole: number): string =>
  `${((100 * value) / (whole || 1)).toFixed(1)}%`;
