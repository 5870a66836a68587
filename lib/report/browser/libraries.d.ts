// What the pages use of libraries that have no types of their own.

declare module '*.css' {
  const text: string;
  export default text;
}

declare module 'd3-flame-graph' {
  export interface Frame<Data> {
    data: Data;
    highlight?: boolean;
  }

  export interface FlameGraph<Data> {
    (selection: unknown): void;
    width(pixels: number): this;
    cellHeight(pixels: number): this;
    minFrameSize(pixels: number): this;
    transitionDuration(milliseconds: number): this;
    inverted(rootOnTop: boolean): this;
    resetHeightOnZoom(reset: boolean): this;
    getName(name: (frame: Frame<Data>) => string): this;
    setLabelHandler(label: (frame: Frame<Data>) => string): this;
    setColorMapper(colour: (frame: Frame<Data>, usual: string) => string): this;
    setSearchMatch(matches: (frame: Frame<Data>, text: string) => boolean): this;
    onClick(clicked: (frame: Frame<Data>) => void): this;
    search(text: string): void;
    resetZoom(): void;
  }

  export default function flamegraph<Data>(): FlameGraph<Data>;
}
