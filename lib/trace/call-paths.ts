// A call path is a stack as a reader wants it: the user's own functions alone, with recursion folded.
// Under a script's function it goes on to the native ones, without the interpreter, and the script is blamed.

import { type CallTree, nodeOf } from './engine.js';
import { bareName, type Code, CUT, isRuntime, keepsBlocks } from './names.js';
import type { Suppression } from './suppressions.js';

/** Why a block that was never freed is no leak: `KEPT` by a runtime, or from `SUPPRESSED` on, the index of a suppression. */
export const [NO_EXCUSE, KEPT, SUPPRESSED] = [0, 1, 2];

/** Past this many paths, any function that recurs is folded, and not just one that calls itself. */
const MOST_PLAIN_PATHS = 20_000;

interface Frame {
  /** Innermost first, and empty for a runtime's or a wrapper's frame. */
  own: Code[];
  all: Code[];
  /** The function that holds the others, which were inlined. */
  holder: string;
  keeps: boolean;
  suppression: number;
  /** Its claim to the blame: 2 for the user's own script, 1 for a package's, and else 0. */
  rank: number;
}

interface Path {
  number: number;
  parent: Path | undefined;
  frame: Frame;
  excuse: number;
  /** Under a script, the innermost step of the highest rank. */
  blamed: Path | undefined;
  /** What its innermost call goes to, if that is no function of the user's. */
  callee: string;
  /** The same calls with each excuse. */
  variants: Path[];
  children: Map<Frame, Path[]>;
  /** Where each further frame leads. */
  steps: Map<Frame, Path>;
}

const NO_FRAME: Frame = { own: [], all: [], holder: '', keeps: false, suppression: NO_EXCUSE, rank: 0 };
const RANKS = { own: 2, library: 1, runtime: 0 };

const isOfInterpreter = ({ all }: Frame): boolean => all[0]?.interpreter === true;

function placesBetween(inner: Path | undefined, outer: Path | undefined, most: number): Code[] {
  const places: Code[] = [];
  for (let step = inner; step && step !== outer && places.length < most; step = step.parent)
    for (const place of step.frame.own.length > 0 ? step.frame.own : step.frame.all)
      if (place.function !== places.at(-1)?.function) places.push(place);
  return places.length > most ? places.slice(0, most) : places;
}

export class CallPaths {
  /** From stack 0, which is none, as is path 0. */
  readonly ofStack: Uint32Array;
  #paths: Path[] = [];
  readonly #recursive = new Set<string>();

  constructor(
    tree: CallTree,
    code: Code[][],
    wrappers: ReadonlySet<string>,
    suppressions: readonly Suppression[],
  ) {
    const frames = code.map((all): Frame => {
      const own = all.filter((place) => !isRuntime(place) && !wrappers.has(place.function));
      const suppression = suppressions.findIndex(({ matches }) => all.some(matches));
      return {
        own,
        all,
        holder: own.at(-1)?.function ?? '',
        keeps: own.length === 0 && all.some((place) => isRuntime(place) && keepsBlocks(place)),
        suppression: suppression < 0 ? NO_EXCUSE : SUPPRESSED + suppression,
        rank: RANKS[own[0]?.script ?? 'runtime'],
      };
    });
    const ofNode = this.#follow(tree, frames, false) ?? this.#follow(tree, frames, true) ?? new Uint32Array();
    this.ofStack =
      tree.nodeOfStack.length > 0
        ? tree.nodeOfStack.map((_, stack) => ofNode[nodeOf(tree, stack)] ?? 0)
        : ofNode;
  }

  get count(): number {
    return this.#paths.length;
  }

  excuseOf(path: number): number {
    return this.#paths[path]?.excuse ?? NO_EXCUSE;
  }

  calleeOf(path: number): string {
    const inside = this.insideOf(path).at(-1);
    if (!inside) return this.#paths[path]?.callee ?? '';
    // A script's function has no library in its name, and that may be any word.
    const isBare = inside.script && inside.location && !inside.function.includes('.');
    return isBare
      ? `${inside.function} in ${inside.location.replace(/:\d+$/, '')}`
      : bareName(inside.function);
  }

  blamedIn(path: number): Code | undefined {
    const { own, all } = this.#blamedStep(path)?.frame ?? NO_FRAME;
    return own[0] ?? all[0];
  }

  /** From the blamed place outwards. Where no function is the user's, they are the runtime's. */
  placesOf(path: number, most = Infinity): Code[] {
    return placesBetween(this.#blamedStep(path), undefined, most);
  }

  /** What the blamed function of a script goes on to call, from the innermost. */
  insideOf(path: number): Code[] {
    return placesBetween(this.#paths[path], this.#blamedStep(path), Infinity);
  }

  isRecursive(path: number): boolean {
    return this.#recursive.has(this.blamedIn(path)?.function ?? '');
  }

  #blamedStep(path: number): Path | undefined {
    return this.#paths[path]?.blamed ?? this.#paths[path];
  }

  #follow({ parents, frameOfNode }: CallTree, frames: Frame[], foldsAll: boolean): Uint32Array | undefined {
    this.#paths = [];
    const root = this.#variant(undefined, NO_FRAME, [], NO_EXCUSE);
    const ofNode = new Uint32Array(parents.length);
    for (let node = 1; node < parents.length; node++) {
      const from = this.#paths[ofNode[parents[node] ?? 0] ?? 0] ?? root;
      const frame = frames[frameOfNode[node] ?? 0] ?? NO_FRAME;
      let path = from.steps.get(frame);
      if (!path) {
        path = this.#step(root, from, frame, foldsAll);
        from.steps.set(frame, path);
        if (!foldsAll && this.#paths.length > MOST_PLAIN_PATHS) return undefined;
      }
      ofNode[node] = path.number;
    }
    return ofNode;
  }

  #step(root: Path, from: Path, frame: Frame, foldsAll: boolean): Path {
    const suppression = from.excuse >= SUPPRESSED ? from.excuse : frame.suppression;
    const reachedOwn = from.frame.own.length > 0 && from.frame.holder !== CUT;
    if (frame.own.length === 0 || (from.blamed && isOfInterpreter(frame))) {
      const excuse = suppression || (frame.keeps ? KEPT : from.excuse);
      // A script's function is one frame wherever it calls from, so what it calls needs a step of its own.
      if (from.blamed)
        return frame.all[0]?.script && from.frame.rank > 0
          ? this.#child(from, frame, excuse)
          : this.#variant(from.parent, from.frame, from.variants, excuse);
      if (!reachedOwn) return this.#child(from, frame, excuse);
      from.callee ||= bareName(frame.all.at(-1)?.function ?? '');
      return this.#variant(from.parent, from.frame, from.variants, excuse);
    }
    if (from.frame.holder === frame.holder) this.#recursive.add(frame.holder);
    for (let step: Path | undefined = from; step; step = foldsAll ? step.parent : undefined)
      if (step.frame.holder === frame.holder) return this.#child(step.parent ?? root, frame, suppression);
    if (from.blamed && frame.rank === 0) return this.#child(from, frame, suppression);
    let parent = from.blamed || frame.rank === 0 ? from : this.#withoutInterpreter(root, from);
    while (parent.parent && parent.frame.own.length === 0) parent = parent.parent;
    return this.#child(parent, frame, suppression);
  }

  #withoutInterpreter(root: Path, path: Path): Path {
    const kept: Frame[] = [];
    for (let step: Path | undefined = path; step; step = step.parent)
      if (step.frame.own.length > 0 && !isOfInterpreter(step.frame)) kept.push(step.frame);
    return kept.reduceRight((parent, frame) => this.#child(parent, frame, NO_EXCUSE), root);
  }

  #child(parent: Path, frame: Frame, excuse: number): Path {
    const variants = parent.children.get(frame) ?? [];
    parent.children.set(frame, variants);
    return this.#variant(parent, frame, variants, excuse);
  }

  #variant(parent: Path | undefined, frame: Frame, variants: Path[], excuse: number): Path {
    const known = variants.find((path) => path.excuse === excuse);
    if (known) return known;
    const inlined = frame.all[frame.all.indexOf(frame.own[0] as Code) - 1];
    const path: Path = {
      number: this.#paths.length,
      parent,
      frame,
      excuse,
      blamed: parent?.blamed,
      callee: variants[0]?.callee ?? (inlined ? bareName(inlined.function) : ''),
      variants,
      children: variants[0]?.children ?? new Map(),
      steps: new Map(),
    };
    if (frame.rank >= (path.blamed?.frame.rank ?? 1)) path.blamed = path;
    variants.push(path);
    this.#paths.push(path);
    return path;
  }
}
