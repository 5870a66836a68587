import type { Measurement } from '../measure/result.js';
import { formatNumber } from '../units.js';
import type { Table } from './table.js';
import { withVersionColumn } from './versions.js';

const CAPTIONS = {
  speed: 'by the time inside each sampled call',
  space: 'by the resident size at each hundredth of the calls',
};

/** Those that did not finish are listed, and have no part in anyone's score. */
export function rankingTables(measurement: Measurement): Table[] {
  const { rankings, results } = measurement;
  const percent = (share: number): string => `${formatNumber(100 * share)}%`;
  const failed = results.filter(({ status }) => status === 'failed');
  return (['speed', 'space'] as const).flatMap((measure) =>
    rankings
      ? withVersionColumn(measurement, {
          title: `Ranking for ${measure}`,
          caption: `${CAPTIONS[measure]}; the penalty is the mean place, and the weighted one the mean distance behind the best`,
          head: ['allocator', 'penalty', 'weighted', 'best', 'worst'],
          wordColumns: [0],
          rows: [
            ...rankings[measure].map(({ allocator, penalty, weightedPenalty, best, worst }) => ({
              cells: [allocator, ...[penalty, weightedPenalty, best, worst].map(percent)],
            })),
            ...failed.map(({ allocator }) => ({
              cells: [allocator, 'did not finish', '', '', ''],
              tone: 'bad' as const,
            })),
          ],
          notes: [],
        })
      : [],
  );
}

export function replayVerdictTable({ rankings }: Measurement): Table | undefined {
  const caption = rankings?.verdict;
  return caption ? { title: 'Verdict', caption, head: [], wordColumns: [], rows: [], notes: [] } : undefined;
}

export function agreementTable({ agreements }: Measurement): Table | undefined {
  return (
    agreements && {
      title: 'Agreement with compare',
      caption: "Spearman's correlation of the two orders: 1 is the same order, and 0 no relation",
      head: ['program', 'allocators', 'whole time', 'speed penalty', 'peak memory'],
      wordColumns: [0],
      rows: agreements.map(({ program, allocators, time, call, memory }) => ({
        cells: [program, String(allocators), ...[time, call, memory].map((each) => each.toFixed(2))],
      })),
      notes: [],
    }
  );
}
