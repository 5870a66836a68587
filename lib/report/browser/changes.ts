// The flame graph of a diff, in the page.

import type { Changes, Diff } from '../../trace/diff-result.js';
import { exact, isNoise, marginsOfChange, type Pair, pairOf } from '../../trace/estimate.js';
import { formatNumber, formatSize } from '../../units.js';
import { type Branch, treeOf } from './call-tree.js';
import { drawFlame } from './flame.js';
import { onNewWidth, partsOf } from './parts.js';

export interface ChangesData {
  stacks: Diff['stacks'];
  sides: Pick<Diff, 'old' | 'new'>;
  measure: keyof Changes;
}

const part = partsOf('changes');
const control = (name: string): HTMLInputElement => part(`[name=${name}]`);
const { stacks, sides, measure }: ChangesData = JSON.parse(part('script').textContent ?? '');

const pairIn = ({ figures: [old = exact(0), fresh = exact(0)] }: Branch): Pair => [old, fresh];
const changeIn = (branch: Branch): number => pairIn(branch)[1].value - pairIn(branch)[0].value;
/** A branch with one child has that child's figures, and is no test of its own. */
const testsIn = ({ children }: Branch): number =>
  children.reduce((total, child) => total + testsIn(child), Number(children.length !== 1));

function show(): void {
  const chosen = control('measure').value as keyof Changes;
  const format = chosen === 'allocations' ? formatNumber : formatSize;
  const tree = treeOf(
    stacks.map((stack) => ({
      names: stack.functions.toReversed(),
      value: Math.max(stack[chosen].old, stack[chosen].new),
      figures: pairOf(stack, chosen, sides),
    })),
  );
  const tests = testsIn(tree);
  const describe = (branch: Branch): string => {
    const [change, margin] = [changeIn(branch), Math.round(Math.max(...marginsOfChange(pairIn(branch))))];
    const text =
      change === 0 ? 'no change' : `${change > 0 ? 'grew' : 'shrank'} by ${format(Math.abs(change))}`;
    if (margin === 0) return text;
    return `${text} ±${format(margin)}${isNoise(pairIn(branch), tests) ? ', which is within the noise of sampling' : ''}`;
  };
  const colourOf = (branch: Branch): string =>
    isNoise(pairIn(branch), tests)
      ? '#e4e4e4'
      : `hsl(${changeIn(branch) > 0 ? 8 : 207} 85% ${90 - (30 * Math.abs(changeIn(branch))) / branch.value}%)`;
  part('[role=status]').textContent = `In all: ${describe(tree)}`;
  const flame = drawFlame(part('.flame'), tree, describe, colourOf);
  const search = (): void => {
    if (tree.value > 0) flame.search(control('search').value.trim());
  };
  control('search').oninput = search;
  search();
}

control('measure').value = measure;
control('measure').oninput = control('unzoom').onclick = show;
onNewWidth(show);
show();
