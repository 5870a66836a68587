import { type Branch, describeLocations, hasText, shareOf } from './call-tree.js';
import { element } from './parts.js';

/** A branch starts open where it holds this share of the whole, down to this depth. */
const [OPEN_SHARE, OPEN_DEPTH] = [0.3, 12];

const holds = (branch: Branch, sought: string): boolean =>
  branch.children.some((child) => hasText(child.name, sought) || holds(child, sought));

/** Branches are made when they are first opened. Those that lead to what is sought start open. */
export function drawTree(
  holder: HTMLElement,
  tree: Branch,
  describe: (branch: Branch) => string,
  sought: string,
  describeOwn: (branch: Branch) => string,
): void {
  const row = (branch: Branch, depth: number): HTMLElement => {
    const details = element('details', { className: branch.children.length > 0 ? '' : 'leaf' });
    details.appendChild(element('summary', { title: branch.name })).append(
      element('b', { textContent: describe(branch) }),
      element('i', { textContent: shareOf(branch.value, tree.value) }),
      element(hasText(branch.name, sought) ? 'mark' : 'span', { textContent: branch.name }),
      element('small', {
        textContent: [describeLocations(branch), describeOwn(branch)].filter(Boolean).join('; '),
      }),
    );
    const fill = (): void => {
      if (details.open && details.children.length === 1)
        details.append(...branch.children.map((child) => row(child, depth + 1)));
    };
    details.open =
      (branch.value >= OPEN_SHARE * tree.value && depth < OPEN_DEPTH) ||
      (sought !== '' && holds(branch, sought));
    details.ontoggle = fill;
    fill();
    return details;
  };
  holder.replaceChildren(...tree.children.map((branch) => row(branch, 0)));
}
