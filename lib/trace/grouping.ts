import { type CallPaths, NO_EXCUSE } from './call-paths.js';
import type { Survey } from './engine.js';
import type { Place } from './names.js';

export interface Type {
  type: string;
  alignment: number;
  elementSize: number;
}

/** Numbers each distinct value, from 0 for `none`. */
export class Numbering<Value> {
  readonly values: Value[] = [];
  readonly #numbers = new Map<string, number>();

  constructor(readonly none: Value) {
    this.numberOf(none);
  }

  numberOf(value: Value): number {
    const key = JSON.stringify(value);
    if (!this.#numbers.has(key)) this.#numbers.set(key, this.values.push(value) - 1);
    return this.#numbers.get(key) ?? 0;
  }

  at(number: number): Value {
    return this.values[number] ?? this.none;
  }
}

/** The first and the busiest. Each multiplies the counts that are kept. */
const MOST_THREADS = 32;

/** Puts the stacks and sites of a trace into the functions and types that a profile groups by. */
export class Grouping {
  readonly places: Numbering<Place> = new Numbering({ function: '', location: '' });
  readonly types: Numbering<Type> = new Numbering({ type: '', alignment: 0, elementSize: 0 });
  /** The threads that are kept apart, in rising order. The rest count as one, after them. */
  readonly threads: number[];
  /** The first six tables of the engine's `Grouping`. The engine has the entries for none. */
  readonly tables: ArrayLike<number>[];

  constructor({ sites, eventsOfThread }: Survey, paths: CallPaths) {
    const numbers = new Map<Place | undefined, number>([[undefined, 0]]);
    const functionOfPath = (_: unknown, index: number): number => {
      const place = paths.blamedIn(index + 1);
      if (place && !numbers.has(place))
        numbers.set(place, this.places.numberOf({ function: place.function, location: place.location }));
      return numbers.get(place) ?? 0;
    };
    // A stack gives the line too, and sees past a standard container that was not inlined.
    const functionOfSite = (name: string): number =>
      paths.count > 1 ? 0 : this.places.numberOf({ function: name, location: '' });
    this.threads = eventsOfThread
      .toSorted(([a, ofA], [b, ofB]) => Number(b === 0) - Number(a === 0) || ofB - ofA)
      .slice(0, MOST_THREADS)
      .map(([thread]) => thread)
      .sort((a, b) => a - b);
    this.tables = [
      paths.ofStack.subarray(1),
      Array.from({ length: paths.count - 1 }, functionOfPath),
      sites.map(({ texts }) => functionOfSite(texts[1])),
      sites.map(({ numbers: [alignment = 0, elementSize = 0], texts: [type] }) =>
        type ? this.types.numberOf({ type, alignment, elementSize }) : 0,
      ),
      this.threads,
      Array.from({ length: paths.count }, (_, path) => path).filter(
        (path) => paths.excuseOf(path) !== NO_EXCUSE,
      ),
    ];
  }
}
