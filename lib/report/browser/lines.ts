/// <reference lib="dom" />
/// <reference lib="dom.iterable" />
// Picks out the lines of a chart whose keys are pressed or pointed at. Each line has a colour of its own.

for (const chart of document.querySelectorAll<HTMLElement>('.lines')) {
  const keys = [...chart.querySelectorAll<HTMLButtonElement>('.keys button')];
  const show = (pointed?: HTMLButtonElement): void => {
    const picked = keys.filter((key) => key === pointed || key.ariaPressed === 'true');
    for (const key of keys) {
      const isPicked = picked.includes(key);
      const { colour } = key.dataset;
      for (const part of chart.querySelectorAll(`.plot path:is([stroke="${colour}"], [fill="${colour}"])`)) {
        part.classList.toggle('picked', isPicked);
        part.classList.toggle('faded', picked.length > 0 && !isPicked);
      }
    }
  };
  for (const key of keys) {
    key.onclick = () => {
      key.ariaPressed = String(key.ariaPressed !== 'true');
      show();
    };
    key.onpointerenter = ({ pointerType }) => show(pointerType === 'mouse' ? key : undefined);
    key.onpointerleave = () => show();
  }
}
