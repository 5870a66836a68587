import { invalid } from '../errors.js';
import type { Measurement } from '../measure/result.js';
import type { Diff } from '../trace/diff-result.js';
import type { Profile } from '../trace/profile-result.js';
import type { TextReport } from './table.js';

export const EXPORT_FORMATS = ['json', 'csv', 'markdown', 'html'] as const;
export type ExportFormat = (typeof EXPORT_FORMATS)[number];
export type ReportFormat = ExportFormat | 'terminal';

export const USUAL_WIDTH = 80;

export type Report = Measurement | Profile;

async function tablesOf(report: Report | Diff): Promise<TextReport> {
  if ('total' in report) return (await import('./diff-tables.js')).diffReport(report);
  if ('totals' in report) return (await import('./profile-tables.js')).profileReport(report);
  return report.verdict
    ? (await import('./comparison.js')).comparisonReport(report)
    : (await import('./measurement-tables.js')).measurementReport(report);
}

async function summaryOf(measurement: Measurement): Promise<TextReport | undefined> {
  return measurement.verdict
    ? (await import('./search-summary.js')).searchSummary(measurement)
    : (await import('./measurement-tables.js')).briefReport(measurement);
}

export interface TerminalOptions {
  colour?: boolean;
  /** The columns that it must fit; by default 80, or any number for a measurement with no verdict. */
  width?: number | undefined;
  /** For `tune`, and the realloc, scale and cliffs suites: only the summary. */
  brief?: boolean | undefined;
}

function widthFor(report: Report | Diff, wanted: number | undefined): number {
  return wanted ?? ('results' in report && !report.verdict ? Infinity : USUAL_WIDTH);
}

/** A profile has many long lists of numbers, and each gets one line. */
function toJson(report: Report | Diff): string {
  const text = JSON.stringify(report, null, 2);
  return 'totals' in report ? text.replace(/\[\n[-\d.e+,\s]+\]/g, (list) => list.replace(/\s+/g, '')) : text;
}

/** A measurement, a profile or a diff as text. Each view loads its libraries only when it is asked for. */
export async function renderReport(
  report: Report | Diff,
  format: ReportFormat,
  { colour = false, width, brief }: TerminalOptions = {},
): Promise<string> {
  switch (format) {
    case 'terminal': {
      const { toTerminal } = await import('./terminal.js');
      const short = brief && 'results' in report && (await summaryOf(report));
      return short
        ? toTerminal(short, { colour, width: width ?? USUAL_WIDTH })
        : toTerminal(await tablesOf(report), { colour, width: widthFor(report, width) });
    }
    case 'json':
      return `${toJson(report)}\n`;
    case 'csv':
      if ('total' in report) return (await import('./csv.js')).diffCsv(report);
      return 'totals' in report
        ? (await import('./csv.js')).profileCsv(report)
        : (await import('./csv.js')).toCsv(report);
    case 'markdown':
      return (await import('./markdown.js')).toMarkdown(await tablesOf(report));
    case 'html':
      if ('total' in report) return (await import('./diff-html.js')).diffHtml(report);
      if ('totals' in report) return (await import('./profile-html.js')).profileHtml(report);
      return report.verdict
        ? (await import('./comparison-html.js')).comparisonHtml(report)
        : (await import('./html.js')).toHtml(report);
    default:
      throw invalid('format', `one of terminal, ${EXPORT_FORMATS.join(', ')}`, format);
  }
}
