/** Ranges of Linux versions, as a list of known faults gives them. */

/** Major, minor and patch level. */
type Version = readonly [number, number, number];

export interface VersionRange {
  /** As it was written. */
  readonly text: string;
  readonly first: Version;
  readonly last: Version;
}

const VERSION = String.raw`v?(\d{1,3})\.(\d{1,3})(?:\.(?:(\d{1,4})|[xy]))?`;
const RANGE = new RegExp(`^${VERSION}(?: to ${VERSION}|( or later))?$`);
const NO_END: Version = [Infinity, 0, 0];

function compare(a: Version, b: Version): number {
  return a[0] - b[0] || a[1] - b[1] || a[2] - b[2] || 0;
}

/** A version without a patch level stands for its whole series. */
export function parseVersionRange(text: string): VersionRange | undefined {
  const match = RANGE.exec(text.trim().toLowerCase().replace(/\s+/g, ' '));
  if (!match) return undefined;
  const version = (at: number, patch: number): Version => [+match[at], +match[at + 1], +(match.at(at + 2) ?? patch)];
  const first = version(1, 0);
  const last = match[7] ? NO_END : version(match[4] ? 4 : 1, Infinity);
  return compare(first, last) <= 0 ? { text, first, last } : undefined;
}

/** @param release As `uname -r` prints it. What follows the numbers, such as `-rc2` or `+deb13-amd64`, does not count. */
export function includesRelease({ first, last }: VersionRange, release: string): boolean {
  const match = /^(\d+)\.(\d+)(?:\.(\d+))?/.exec(release);
  if (!match) return false;
  const version: Version = [+match[1], +match[2], +(match.at(3) ?? 0)];
  return compare(first, version) <= 0 && compare(version, last) <= 0;
}
