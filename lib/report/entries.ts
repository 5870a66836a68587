// Lists of places in a program, each with an amount and its callers.

import { bareName, CUT, describePlace, type Place } from '../trace/names.js';
import type { Table } from './table.js';

export const SHOWN_CALLERS = 3;
/** An entry below this share of the first is left to the page. */
export const LEAST_SHARE = 0.005;
export const AMOUNT_WIDTH = 10;
const MOST_NAME = 100;

export function briefly({ function: name, location }: Place): string {
  const bare = /^\[|\+0x/.test(name) ? name : bareName(name);
  return describePlace({
    function: bare.length > MOST_NAME ? `${bare.slice(0, MOST_NAME - 1)}…` : bare,
    location,
  });
}

/** An amount, a place, and on a line of their own its callers. */
export function entry(
  amount: string,
  [place, ...callers]: readonly Place[],
  remark = '',
  { lead = 'from', through = '' } = {},
): string {
  const ends = callers.at(-1)?.function === CUT ? ['…', CUT] : ['…'];
  const shown = [
    // With no line, a location is the module, which is said once.
    ...callers
      .slice(0, SHOWN_CALLERS)
      .map((caller) =>
        caller.location === place?.location && !caller.location.includes(':')
          ? { ...caller, location: '' }
          : caller,
      )
      .map(briefly),
    ...(callers.length > SHOWN_CALLERS ? ends : []),
  ];
  const route = [through && `by ${through}`, shown.length > 0 && `${lead} ${shown.join(' ← ')}`].filter(
    Boolean,
  );
  return [
    `${amount.padStart(AMOUNT_WIDTH)}  ${place?.function ? briefly(place) : '[unknown]'}${remark && `, ${remark}`}`,
    ...(route.length > 0 ? [`${' '.repeat(AMOUNT_WIDTH)}    ${route.join(', ')}`] : []),
  ].join('\n');
}

export function listOf(title: string, caption: string, notes: string[]): Table {
  return { title, caption, head: [], wordColumns: [], rows: [], notes, alignedNotes: true };
}

/** The same with sentences for notes. */
export function remarksOf(title: string, caption: string, notes: string[]): Table {
  return { ...listOf(title, caption, notes), alignedNotes: false };
}
