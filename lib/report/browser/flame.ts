import flamegraph, { type FlameGraph } from 'd3-flame-graph';
import { select } from 'd3-selection';
import { bareName } from '../../trace/names.js';
import { type Branch, hasText } from './call-tree.js';

const FOUND = '#d98cf5';

/** Brendan Gregg's flame graph, with its root on top, so that zooming moves nothing out of sight. */
export function drawFlame(
  holder: HTMLElement,
  tree: Branch,
  describe: (branch: Branch) => string,
  colour?: (branch: Branch) => string,
): FlameGraph<Branch> {
  const graph = flamegraph<Branch>()
    .width(holder.clientWidth)
    .cellHeight(20)
    .minFrameSize(1)
    .transitionDuration(0)
    .inverted(true)
    .resetHeightOnZoom(true)
    .getName(({ data }) => (/^\[|\+0x/.test(data.name) ? data.name : bareName(data.name)))
    .setLabelHandler(({ data }) => `${data.name}\n${describe(data)}`)
    .setSearchMatch(({ data }, text) => hasText(data.name, text))
    .setColorMapper(({ data, highlight }) => (highlight ? FOUND : (colour ?? warmColour)(data)));
  holder.replaceChildren();
  if (tree.value > 0) select(holder).datum(tree).call(graph);
  return graph;
}

/** The same for a function wherever it shows. */
function warmColour({ name }: Branch): string {
  let hash = 0;
  for (const letter of name) hash = (hash * 31 + (letter.codePointAt(0) ?? 0)) % 9973;
  return `hsl(${12 + (hash % 40)} 90% ${66 + (hash % 13)}%)`;
}
