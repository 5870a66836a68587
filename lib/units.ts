import { invalid } from './errors.js';

export const KiB = 1024;
export const MiB: number = 1024 * KiB;
export const GiB: number = 1024 * MiB;

const SIZE_UNITS = ['B', 'KiB', 'MiB', 'GiB', 'TiB'];

/** Bytes from a number or from text such as `64M`, `64mb` or `1.5 GiB`. Every unit is a power of 1024. */
export function parseSize(what: string, size: unknown): number {
  const match =
    typeof size === 'string' ? /^(\d+(?:\.\d+)?)\s*(?:([kmgt])i?b?|b)?$/i.exec(size.trim()) : null;
  const bytes = match
    ? Math.floor(Number(match[1]) * KiB ** ' kmgt'.indexOf(match[2]?.toLowerCase() ?? ' '))
    : size;
  if (typeof bytes !== 'number' || !Number.isInteger(bytes) || bytes < 0) {
    throw invalid(what, 'a size such as 4096, 64M or 2GiB', size);
  }
  return bytes;
}

/** Three significant digits, but never fewer than the whole part has. `Intl` takes 15 ms to start, so it gets only the extremes. */
export function formatNumber(value: number): string {
  if (!Number.isFinite(value)) return value.toLocaleString('en-US');
  const [digits, exponent] = Math.abs(value).toExponential().split('e');
  const rounded =
    value >= 100 ? Math.round(value) : Number(`${Math.round(Number(`${digits}e2`))}e${Number(exponent) - 2}`);
  if (`${rounded}`.includes('e'))
    return value.toLocaleString('en-US', value >= 100 ? {} : { maximumSignificantDigits: 3 });
  return `${value < 0 ? '-' : ''}${rounded >= 1000 ? `${rounded}`.replace(/\B(?=(\d{3})+$)/g, ',') : rounded}`;
}

export function formatCount(count: number, noun: string): string {
  return `${formatNumber(count)} ${noun}${count === 1 ? '' : 's'}`;
}

export function formatSize(bytes: number): string {
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), SIZE_UNITS.length - 1);
  return `${formatNumber(bytes / KiB ** power)} ${SIZE_UNITS[power]}`;
}

export function formatSeconds(seconds: number): string {
  if (seconds >= 1) return `${formatNumber(seconds)} s`;
  if (seconds >= 1e-3) return `${formatNumber(seconds * 1e3)} ms`;
  return seconds >= 1e-6 ? `${formatNumber(seconds * 1e6)} µs` : `${formatNumber(seconds * 1e9)} ns`;
}

/** What a figure's name says: its label, and how its unit is shown. */
export function describeFigure(name: string): { label: string; format: (value: number) => string } {
  const [, stem = name, unit] = /^(.+?)(Seconds|Bytes|Share)?$/.exec(name) ?? [];
  const formats: Record<string, (value: number) => string> = {
    Seconds: formatSeconds,
    Bytes: formatSize,
    Share: (share) => `${(100 * share).toFixed(1)}%`,
  };
  return {
    label: stem.replace(/[A-Z]|\d+/g, (start) => ` ${start.toLowerCase()}`),
    format: formats[unit ?? ''] ?? formatNumber,
  };
}
