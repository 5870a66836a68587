import type { Diff } from '../trace/diff-result.js';
import type { ChangesData } from './browser/changes.js';
import { checkTables, diffReport } from './diff-tables.js';
import { page, section, titled, widget } from './page.js';

const MARKUP = `<div class="controls">
<label>Measure <select name="measure"><option value="leakedBytes">leaked bytes</option><option value="bytesAtPeak">bytes at the peak</option>
<option value="allocations">allocations</option><option value="bytes">bytes allocated</option></select></label>
<label>Search <input name="search" type="search"></label><button name="unzoom">Reset zoom</button></div>
<p role="status"></p><p class="chosen" aria-live="polite"></p><div class="flame"></div>`;

export function diffHtml(diff: Diff): string {
  const { tables, ...top } = diffReport(diff);
  const [measure = 'bytesAtPeak'] = diff.measures.toSorted(
    (a, b) => Math.abs(diff.total[b].change) - Math.abs(diff.total[a].change),
  );
  const data: ChangesData = { stacks: diff.stacks, sides: { old: diff.old, new: diff.new }, measure };
  const caption = 'red grew and blue shrank; a path is as wide as the larger of its two amounts';
  // A terminal is read from its end, and a page from its top.
  const outcome = checkTables(diff);
  const rest = tables.filter(({ title }) => !outcome.some((each) => each.title === title));
  return page(top, [
    ...[...outcome, ...rest].map((table) => section(table)),
    diff.stacks.length > 0 && diff.total.allocations.old > 0 && diff.total.allocations.new > 0
      ? titled('Flame graph', caption, widget('changes', data, MARKUP))
      : '',
  ]);
}
