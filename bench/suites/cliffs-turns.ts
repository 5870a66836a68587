import { mkdirSync, mkdtempSync, rmSync, watch } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Lets one program work at a time, while any number rest. Each ends its turn by removing an empty folder. */
export class Turns {
  #last: Promise<void> = Promise.resolve();

  /** Calls `run` with that folder, once all earlier turns are over. A run that ends gives its turn up too. */
  async take(run: (turn: string) => Promise<void>): Promise<void> {
    const before = this.#last;
    let end = (): void => {};
    this.#last = new Promise((resolve) => {
      end = resolve;
    });
    await before;
    const folder = mkdtempSync(join(tmpdir(), 'heapsmith-turn-'));
    try {
      const turn = join(folder, 'turn');
      mkdirSync(turn);
      const watcher = watch(folder, () => end());
      await run(turn).finally(() => watcher.close());
    } finally {
      end();
      rmSync(folder, { recursive: true, force: true });
    }
  }
}
