import { expect, test } from 'vitest';
import { allocatorPath } from '../../../lib/allocators/environment.js';
import { MiB } from '../../../lib/units.js';
import { native, needNativeTests, succeed } from '../../support/helpers.js';

/** The one root of a document that has only elements and attributes. Anything else fails the test. */
function parse(xml) {
  const open = [{ children: [] }];
  const rest = xml.replace(/<(\/?)(\w+)((?: \w+="[^"<&]*")*)(\/?)>/g, (_, closing, tag, text, empty) => {
    if (closing) {
      expect(open.pop().tag).toBe(tag);
    } else {
      const attributes = [...text.matchAll(/(\w+)="([^"]*)"/g)].map(([, name, value]) => [
        name,
        /^\d+$/.test(value) ? Number(value) : value,
      ]);
      const element = { ...Object.fromEntries(attributes), tag, children: [] };
      open.at(-1).children.push(element);
      if (!empty) open.push(element);
    }
    return '';
  });
  expect([rest.trim(), open.length, open[0].children.length]).toEqual(['', 1, 1]);
  return open[0].children[0];
}

const child = (element, tag, type) => element.children.find((each) => each.tag === tag && each.type === type);

function reportsUnder(names, size) {
  const env = { LD_PRELOAD: names.map((name) => allocatorPath(name)).join(':') };
  const { stdout, stderr } = succeed([native('main-reports'), String(size)], { env });
  const printed = stderr.split('--\n');
  expect(stdout).toMatch(/--\n$/);
  return stdout
    .split('--\n')
    .slice(0, 3)
    .map((text, index) => {
      const [, xml, inUse, free] = text.match(/^(.*\n)0 (\d+) (\d+)\n$/s);
      const root = parse(xml);
      const heaps = root.children.filter(({ tag }) => tag === 'heap');
      return { root, heaps, inUse: Number(inUse), free: Number(free), printed: printed[index] };
    });
}

test.for([
  [['anvil'], 1000],
  [['brug'], MiB],
  [['customnew'], 128],
  [['lea'], 1000],
  [['kingsley'], MiB],
  [['kingsley-coalescing'], 1000],
  [['mremap'], MiB],
  [['customnew', 'brug', 'anvil'], 128],
])('under %j the reports agree on what is live, kept and returned', ([names, size], context) => {
  needNativeTests(context);
  const library = `lib${names[0]}.so`;
  const [full, freed, trimmed] = reportsUnder(names, size).map(({ root, heaps, inUse, free, printed }) => {
    expect(heaps.map(({ nr }) => nr)).toEqual([...heaps.keys()]);
    expect(heaps.map((heap) => heap.library).filter(Boolean)).toEqual(
      names.map((name) => `lib${name}.so`).reverse(),
    );
    const sum = heaps.reduce((total, heap) => total + child(heap, 'system', 'current').size, 0);
    expect(child(root, 'system', 'current').size).toBe(sum);
    const usage = child(heaps.at(-1), 'usage');
    expect(printed.replace(/ +/g, ' ')).toContain(
      `${library}:\nlive bytes = ${usage.live}\nkept bytes = ${usage.kept}\nreturned bytes = ${usage.returned}\n`,
    );
    expect(printed).toMatch(new RegExp(`in use bytes += +${inUse}\n$`));
    expect(inUse).toBeGreaterThanOrEqual(usage.live);
    expect(free).toBeGreaterThanOrEqual(usage.kept);
    expect(child(root, 'total', 'rest').size).toBeGreaterThanOrEqual(usage.kept);
    return usage;
  });
  expect(full.live).toBeGreaterThan(7 * MiB);
  expect(trimmed.live).toBeLessThan(MiB);
  expect(freed.kept + freed.returned - full.kept - full.returned).toBeGreaterThan(6 * MiB);
  expect(trimmed.returned - full.returned).toBeGreaterThan(6 * MiB);
  expect(trimmed.kept).toBeLessThan(2 * MiB);
});
