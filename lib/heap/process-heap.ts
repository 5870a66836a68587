import { addon } from '../addon.js';
import { Heap, type HeapStats } from './heap.js';

/** The Anvil that Node runs under. What is kept and returned is that of the whole process. */
export class ProcessHeap extends Heap {
  override stats(): HeapStats {
    const { liveBytes = 0, keptBytes = 0, returnedBytes = 0 } = addon().processAnvil() ?? {};
    return { ...super.stats(), keptBytes, returnedBytes, processLiveBytes: liveBytes };
  }
}
