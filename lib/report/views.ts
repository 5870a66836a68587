import { invalid } from '../errors.js';
import type { Measurement } from '../measure/result.js';
import type { Profile } from '../trace/profile-result.js';
import type { TextReport } from './table.js';

export const EXPORT_FORMATS = ['json', 'csv', 'markdown', 'html'] as const;
export type ExportFormat = (typeof EXPORT_FORMATS)[number];
export type ReportFormat = ExportFormat | 'terminal';

export const USUAL_WIDTH = 80;

export type Report = Measurement | Profile;

async function tablesOf(report: Report): Promise<TextReport> {
  if ('totals' in report) return (await import('./profile-tables.js')).profileReport(report);
  return report.verdict
    ? (await import('./comparison.js')).comparisonReport(report)
    : (await import('./measurement-tables.js')).measurementReport(report);
}

export interface TerminalOptions {
  colour?: boolean;
  /** The columns that a measurement must fit; by default 80 for one with a verdict, and any number for others. */
  width?: number | undefined;
}

function widthFor(report: Report, wanted: number | undefined): number {
  return 'totals' in report ? Infinity : (wanted ?? (report.verdict ? USUAL_WIDTH : Infinity));
}

/** A measurement or a profile as text. Each view loads its libraries only when it is asked for. */
export async function renderReport(
  report: Report,
  format: ReportFormat,
  { colour = false, width }: TerminalOptions = {},
): Promise<string> {
  switch (format) {
    case 'terminal':
      return (await import('./terminal.js')).toTerminal(await tablesOf(report), {
        colour,
        width: widthFor(report, width),
      });
    case 'json':
      return `${JSON.stringify(report, null, 2)}\n`;
    case 'csv':
      return 'totals' in report
        ? (await import('./csv.js')).profileCsv(report)
        : (await import('./csv.js')).toCsv(report);
    case 'markdown':
      return (await import('./markdown.js')).toMarkdown(await tablesOf(report));
    case 'html':
      if ('totals' in report) return (await import('./profile-html.js')).profileHtml(report);
      return report.verdict
        ? (await import('./comparison-html.js')).comparisonHtml(report)
        : (await import('./html.js')).toHtml(report);
    default:
      throw invalid('format', `one of terminal, ${EXPORT_FORMATS.join(', ')}`, format);
  }
}
