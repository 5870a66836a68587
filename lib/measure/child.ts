import { once } from 'node:events';
import { Socket } from 'node:net';
import { addon, type ProcessOutput } from '../addon.js';

/**
 * Runs a child of the addon to its end; `signal` sends it SIGTERM. The event loop does the waiting, because
 * Node cannot exit, nor a worker be terminated, while a thread of the pool is busy.
 */
export async function runChild(
  command: readonly string[],
  environment: readonly string[],
  signal?: AbortSignal,
  onStart?: (pid: number) => void,
): Promise<ProcessOutput> {
  const pid = addon().startChild(command, environment);
  const stop = (): void => void process.kill(pid, 'SIGTERM');
  signal?.addEventListener('abort', stop);
  try {
    onStart?.(pid);
    await once(
      new Socket({ fd: addon().watchChild(pid), readable: true, writable: false }).resume(),
      'close',
    );
  } catch (error) {
    addon().endChild(pid);
    throw error;
  } finally {
    signal?.removeEventListener('abort', stop);
  }
  return addon().endChild(pid);
}
