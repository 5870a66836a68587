// The flame graph of a diff, in the page.

import type { Changes, Diff } from '../../trace/diff-result.js';
import { formatNumber, formatSize } from '../../units.js';
import { type Branch, treeOf } from './call-tree.js';
import { drawFlame } from './flame.js';
import { onNewWidth, partsOf } from './parts.js';

export interface ChangesData {
  stacks: Diff['stacks'];
  measure: keyof Changes;
}

const part = partsOf('changes');
const control = (name: string): HTMLInputElement => part(`[name=${name}]`);
const { stacks, measure }: ChangesData = JSON.parse(part('script').textContent ?? '');

function colourOf({ change, value }: Branch): string {
  return change === 0
    ? '#e4e4e4'
    : `hsl(${change > 0 ? 8 : 207} 85% ${90 - (30 * Math.abs(change)) / value}%)`;
}

function show(): void {
  const chosen = control('measure').value as keyof Changes;
  const format = chosen === 'allocations' ? formatNumber : formatSize;
  const describe = ({ change }: Branch): string =>
    change === 0 ? 'no change' : `${change > 0 ? 'grew' : 'shrank'} by ${format(Math.abs(change))}`;
  const tree = treeOf(
    stacks.map(({ functions, [chosen]: { old, new: fresh, change } }) => ({
      names: functions.toReversed(),
      value: Math.max(old, fresh),
      change,
    })),
  );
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
