/** Lets tasks run at the same time, in the order in which they came, within a number and a sum of bytes. */
export class Allowance {
  readonly #waiting: { bytes: number; start: () => void }[] = [];
  #running = 0;
  #bytes = 0;

  constructor(
    private readonly mostRunning: number,
    private readonly mostBytes: number,
  ) {}

  /** A task that is over the sum by itself runs alone. */
  async run<Value>(bytes: number, task: () => Promise<Value>): Promise<Value> {
    await new Promise<void>((start) => {
      this.#waiting.push({ bytes, start });
      this.#admit();
    });
    try {
      return await task();
    } finally {
      this.#running--;
      this.#bytes -= bytes;
      this.#admit();
    }
  }

  #admit(): void {
    for (let next = this.#waiting[0]; next; next = this.#waiting[0]) {
      const fits = this.#running < this.mostRunning && this.#bytes + next.bytes <= this.mostBytes;
      if (!fits && this.#running > 0) return;
      this.#waiting.shift();
      this.#running++;
      this.#bytes += next.bytes;
      next.start();
    }
  }
}

/** As `Promise.all`, but none is still running when it rejects. */
export async function allEnded<Value>(tasks: readonly Promise<Value>[]): Promise<Value[]> {
  await Promise.allSettled(tasks);
  return Promise.all(tasks);
}
