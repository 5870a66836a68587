import type { CallTree } from './engine.js';
import { bareName, type Code, isRuntime, mayBeWrapper } from './names.js';

/**
 * The functions that allocate for others: those that the user names, and those with such a name as `app_alloc`
 * that more than one function calls.
 */
export function findWrappers(tree: CallTree, code: Code[][], named: readonly string[]): Set<string> {
  const wrappers = new Set<string>();
  const isNamed = (name: string): boolean => named.includes(name) || named.includes(bareName(name));
  const outermostFirst = code.map((places) =>
    places
      .filter((place) => !isRuntime(place))
      .map(({ function: name }) => {
        if (named.length > 0 && isNamed(name)) wrappers.add(name);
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
