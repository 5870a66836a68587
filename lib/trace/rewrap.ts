// Blames a wrapper's callers in a profile whose trace is not at hand, from the call paths that it has kept.

import { OTHER_CALLERS, type Place } from './names.js';
import type { Site, Weighed, WholeProfile } from './profile-result.js';
import { WEIGHTS } from './sites.js';
import { isNamed } from './wrappers.js';

const UNKNOWN_CALLERS: Place = { function: OTHER_CALLERS, location: '' };

/** Its sites have only the figures that a diff reads, and a function may have several. */
export function rewrapped(file: string, profile: WholeProfile, wrappers: readonly string[]): WholeProfile {
  const { calls } = profile;
  const names = new Set([...calls.frames, ...profile.sites].map((place) => place.function));
  const found = new Set([...names].filter((name) => isNamed(name, wrappers)));
  if (found.size === 0) return profile;

  const placeAt = (frame: number): Place => calls.frames[frame] ?? UNKNOWN_CALLERS;
  const unwrapped = <Frame>(frames: Frame[], nameOf: (frame: Frame) => string): Frame[] => {
    const own = frames.filter((frame) => !found.has(nameOf(frame)));
    const folded = own.filter(
      (frame, index) => index === 0 || nameOf(frame) !== nameOf(own[index - 1] as Frame),
    );
    return folded.length > 0 ? folded : frames;
  };
  const stacks = calls.stacks.map((stack) => {
    const frames = unwrapped(stack.frames.slice(stack.inside), (frame) => placeAt(frame).function);
    return { ...stack, frames: [...stack.frames.slice(0, stack.inside ?? 0), ...frames] };
  });
  const sites = profile.sites.flatMap((site, index): Site[] => {
    if (!found.has(site.function))
      return [{ ...site, frames: unwrapped(site.frames, (place) => place.function) }];
    const share = (
      { allocations, bytes, bytesAtPeak, leakedBytes, standardErrors }: Weighed,
      frames: Place[],
    ): Site => ({
      ...site,
      ...frames[0],
      ...{ allocations, bytes, bytesAtPeak, leakedBytes, standardErrors, frames },
    });
    const own = stacks.filter((stack) => stack.site === index);
    const rest: Weighed = { ...site, standardErrors: undefined };
    for (const stack of own) for (const weight of WEIGHTS) rest[weight] -= stack[weight];
    return [
      ...own.map((stack) => share(stack, stack.frames.slice(stack.inside).map(placeAt))),
      ...(rest.allocations > 0 ? [share(rest, [UNKNOWN_CALLERS])] : []),
    ];
  });
  const warnings = sites.some((site) => site.function === OTHER_CALLERS)
    ? [
        `${file} has only the chief callers of a wrapper, and the rest count as ${OTHER_CALLERS}; give its trace as a file, or store it again with --wrappers`,
      ]
    : [];
  return {
    ...profile,
    sites,
    calls: { ...calls, stacks },
    wrappers: [...profile.wrappers, ...found],
    warnings: [...profile.warnings, ...warnings],
  };
}
