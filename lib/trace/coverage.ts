import { formatSize } from '../units.js';

/** How much of a heap the samples of its snapshot stand for. */
export function describeCoverage({
  liveBytes,
  olderBytes,
}: {
  liveBytes: number;
  olderBytes: number;
}): string {
  const percent = Math.round((100 * olderBytes) / (liveBytes || 1));
  const start = `Of ${formatSize(liveBytes)} live,`;
  if (percent > 0)
    return `${start} about ${formatSize(olderBytes)} (${percent}%) is older than the sampling, and in no sample`;
  return `${start} ${olderBytes > 0 ? 'too little to tell' : 'none'} is older than the sampling`;
}
