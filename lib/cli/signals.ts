// Signals for a command that runs as our child.

import { spawn } from 'node:child_process';
import { constants } from 'node:os';
import { readIfPresent } from '../files.js';
import { builtFile } from '../paths.js';

const PASSED = ['SIGINT', 'SIGQUIT', 'SIGTERM', 'SIGHUP', 'SIGUSR1', 'SIGUSR2'] as const;

const groupOf = (pid: number): string | undefined =>
  /.*\) \S+ \S+ (\d+)/s.exec(readIfPresent(`/proc/${pid}/stat`) ?? '')?.[1];

/** Sees that the child gets each signal once: one from a terminal has reached the whole process group by itself. */
export class SignalRelay {
  readonly #witness = spawn(builtFile('heapsmith-witness'), { stdio: ['pipe', 'pipe', 'ignore'] });
  readonly #waiting: ((toGroup: boolean) => void)[] = [];
  readonly #listeners = new Map<NodeJS.Signals, () => void>();
  readonly #received = new Set<NodeJS.Signals>();
  #watching = true;

  constructor() {
    const giveUp = (): void => {
      this.#watching = false;
      for (const answer of this.#waiting.splice(0)) answer(false);
    };
    this.#witness.on('error', giveUp).on('exit', giveUp).stdin.on('error', giveUp);
    this.#witness.stdout.on('data', (answers: Buffer) => {
      for (const answer of answers) this.#waiting.shift()?.(answer === 1);
    });
  }

  passTo(pid: number): void {
    for (const signal of PASSED) {
      const pass = (toGroup: boolean): void => {
        try {
          if (!toGroup || groupOf(pid) !== groupOf(process.pid)) process.kill(pid, signal);
        } catch {
          // It has ended meanwhile.
        }
      };
      const listener = (): void => {
        this.#received.add(signal);
        if (this.#watching) {
          this.#waiting.push(pass);
          this.#witness.stdin.write(Buffer.of(constants.signals[signal]));
        } else {
          pass(false);
        }
      };
      this.#listeners.set(signal, listener);
      process.on(signal, listener);
    }
  }

  /** If Ctrl-C ended the child, it ends this process too: a shell's loop stops only for a command that died of it. */
  end(endedBy?: NodeJS.Signals | null): void {
    this.#witness.stdin.end();
    for (const [signal, listener] of this.#listeners) process.off(signal, listener);
    if (endedBy === 'SIGINT' && this.#received.has(endedBy))
      process.removeAllListeners(endedBy).kill(process.pid, endedBy);
  }
}
