import flamegraph, { type FlameGraph, type Frame } from 'd3-flame-graph';
import { select } from 'd3-selection';
import { bareName } from '../../trace/names.js';
import { type Branch, describeLocations, hasText } from './call-tree.js';

const FOUND = '#d98cf5';
const observers = new WeakMap<HTMLElement, MutationObserver>();

/** Brendan Gregg's flame graph, with its root on top, so that zooming moves nothing out of sight. A frame that is tapped, or reached by the keyboard, is described just before the `holder`. */
export function drawFlame(
  holder: HTMLElement,
  tree: Branch,
  describe: (branch: Branch) => string,
  colour?: (branch: Branch) => string,
): FlameGraph<Branch> {
  const label = (branch: Branch): string[] =>
    [branch.name, describeLocations(branch), describe(branch)].filter(Boolean);
  const tell = (branch?: Branch): void => {
    holder.previousElementSibling?.replaceChildren(branch ? label(branch).join('; ') : '');
  };
  const graph = flamegraph<Branch>()
    .width(holder.clientWidth)
    .cellHeight(20)
    .minFrameSize(1)
    .transitionDuration(0)
    .inverted(true)
    .resetHeightOnZoom(true)
    .getName(({ data }) => (/^\[|\+0x/.test(data.name) ? data.name : bareName(data.name)))
    .setLabelHandler(({ data }) => label(data).join('\n'))
    .onClick(({ data }) => tell(data))
    .setSearchMatch(({ data }, text) => hasText(data.name, text))
    .setColorMapper(({ data, highlight }) => (highlight ? FOUND : (colour ?? warmColour)(data)));
  const frameAt = ({ target }: Event): Element | null => (target as Element).closest('g');
  const branchOf = (frame: Element | null): Branch | undefined =>
    frame ? select<Element, Frame<Branch> | undefined>(frame).datum()?.data : undefined;
  // It makes frames anew on each zoom.
  observers.get(holder)?.disconnect();
  const observer = new MutationObserver(() => {
    for (const frame of holder.querySelectorAll('g:not([tabindex])')) frame.setAttribute('tabindex', '0');
  });
  observer.observe(holder, { childList: true, subtree: true });
  observers.set(holder, observer);
  select(holder)
    .on('focusin', (event: FocusEvent) => tell(branchOf(frameAt(event))))
    .on('keydown', (event: KeyboardEvent) => {
      if (event.key !== 'Enter' && event.key !== ' ') return;
      event.preventDefault();
      frameAt(event)?.dispatchEvent(new MouseEvent('click', { bubbles: true }));
    });
  tell();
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
