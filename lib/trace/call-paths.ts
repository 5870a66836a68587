// A call path is a stack as a reader wants it: the user's own functions alone, with recursion folded.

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
}

interface Path {
  number: number;
  parent: Path | undefined;
  frame: Frame;
  excuse: number;
  /** What its innermost call goes to, if that is no function of the user's. */
  callee: string;
  /** The same calls with each excuse. */
  variants: Path[];
  children: Map<Frame, Path[]>;
  /** Where each further frame leads. */
  steps: Map<Frame, Path>;
}

const NO_FRAME: Frame = { own: [], all: [], holder: '', keeps: false, suppression: NO_EXCUSE };

export class CallPaths {
  /** From stack 0, which is none, as is path 0. */
  readonly ofStack: number[];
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
      };
    });
    const ofNode = this.#follow(tree, frames, false) ?? this.#follow(tree, frames, true) ?? [];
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
    return this.#paths[path]?.callee ?? '';
  }

  blamedIn(path: number): Code | undefined {
    const { own, all } = this.#paths[path]?.frame ?? NO_FRAME;
    return own[0] ?? all[0];
  }

  /** From the blamed place outwards. Where no function is the user's, they are the runtime's. */
  placesOf(path: number, most = Infinity): Code[] {
    const places: Code[] = [];
    for (let step = this.#paths[path]; step && places.length < most; step = step.parent)
      for (const place of step.frame.own.length > 0 ? step.frame.own : step.frame.all)
        if (place.function !== places.at(-1)?.function) places.push(place);
    return places.slice(0, most);
  }

  isRecursive(path: number): boolean {
    return this.#recursive.has(this.blamedIn(path)?.function ?? '');
  }

  #follow({ parents, frameOfNode }: CallTree, frames: Frame[], foldsAll: boolean): number[] | undefined {
    this.#paths = [];
    const root = this.#variant(undefined, NO_FRAME, [], NO_EXCUSE);
    const ofNode = [0];
    for (let node = 1; node < parents.length; node++) {
      const from = this.#paths[ofNode[parents[node] ?? 0] ?? 0] ?? root;
      const frame = frames[frameOfNode[node] ?? 0] ?? NO_FRAME;
      let path = from.steps.get(frame);
      if (!path) {
        path = this.#step(root, from, frame, foldsAll);
        from.steps.set(frame, path);
        if (!foldsAll && this.#paths.length > MOST_PLAIN_PATHS) return undefined;
      }
      ofNode.push(path.number);
    }
    return ofNode;
  }

  #step(root: Path, from: Path, frame: Frame, foldsAll: boolean): Path {
    const suppression = from.excuse >= SUPPRESSED ? from.excuse : frame.suppression;
    const reachedOwn = from.frame.own.length > 0 && from.frame.holder !== CUT;
    if (frame.own.length === 0) {
      const excuse = suppression || (frame.keeps ? KEPT : from.excuse);
      if (!reachedOwn) return this.#child(from, frame, excuse);
      from.callee ||= bareName(frame.all.at(-1)?.function ?? '');
      return this.#variant(from.parent, from.frame, from.variants, excuse);
    }
    if (from.frame.holder === frame.holder) this.#recursive.add(frame.holder);
    for (let step: Path | undefined = from; step; step = foldsAll ? step.parent : undefined)
      if (step.frame.holder === frame.holder) return this.#child(step.parent ?? root, frame, suppression);
    let parent = from;
    while (parent.parent && parent.frame.own.length === 0) parent = parent.parent;
    return this.#child(parent, frame, suppression);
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
      callee: variants[0]?.callee ?? (inlined ? bareName(inlined.function) : ''),
      variants,
      children: variants[0]?.children ?? new Map(),
      steps: new Map(),
    };
    variants.push(path);
    this.#paths.push(path);
    return path;
  }
}
