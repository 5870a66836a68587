import type { CallTree } from './engine.js';
import { bareName, type Code, isPlumbing, isRuntime, mayBeWrapper } from './names.js';

export const isNamed = (name: string, named: readonly string[]): boolean =>
  named.includes(name) || named.includes(bareName(name));

/** A warning for each name that the user gave in vain. */
export function unusedWrappers(named: readonly string[], found: readonly string[]): string[] {
  return named
    .filter((name) => !isPlumbing(name) && !found.some((wrapper) => isNamed(wrapper, [name])))
    .map(
      (name) =>
        `--wrappers ${name} changes nothing, since no stack has such a function of the program's; check its spelling, and that the trace has stacks and symbols`,
    );
}

/**
 * The functions that allocate for others: those that the user names, and those with such a name as `app_alloc`
 * that more than one function calls.
 */
export function findWrappers(tree: CallTree, code: Code[][], named: readonly string[]): Set<string> {
  const wrappers = new Set<string>();
  const outermostFirst = code.map((places) =>
    places
      .filter((place) => !isRuntime(place))
      .map(({ function: name }) => {
        if (named.length > 0 && isNamed(name, named)) wrappers.add(name);
        return { name, candidate: wrappers.has(name) || mayBeWrapper(name) };
      })
      .reverse(),
  );
  const firstCaller = new Map<string, string>();
  const callerAt: string[] = [''];
  for (let node = 1; node < tree.parents.length; node++) {
    let caller = callerAt[tree.parents[node] ?? 0] ?? '';
    for (const { name, candidate } of outermostFirst[tree.frameOfNode[node] ?? 0] ?? []) {
      if (!candidate) caller = name;
      else if (!firstCaller.has(name)) firstCaller.set(name, caller);
      else if (firstCaller.get(name) !== caller) wrappers.add(name);
    }
    callerAt.push(caller);
  }
  return wrappers;
}
