/// <reference lib="dom" />
/// <reference lib="dom.iterable" />

/** Finds the parts of a widget. */
export function partsOf(widget: string): <Found extends HTMLElement>(selector: string) => Found {
  return <Found extends HTMLElement>(selector: string) =>
    document.querySelector(`#${widget} ${selector}`) as Found;
}

export function element<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]>,
): HTMLElementTagNameMap[Tag] {
  return Object.assign(document.createElement(tag), properties);
}

/** A phone also resizes the window when its address bar slides away. */
export function onNewWidth(redraw: () => void): void {
  let width = innerWidth;
  addEventListener('resize', () => {
    if (width !== innerWidth) redraw();
    width = innerWidth;
  });
}
