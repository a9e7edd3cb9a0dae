/** The share of each file's lines that ran. */
import { type FileCoverage, linesRun } from './lcov.js';

/** A driver's own unit tests are no part of it. */
const KUNIT_FILE = /-test\.c$/;

export interface Share {
  readonly file: string;
  /** How many lines have code, and how many of them ran. */
  readonly lines: number;
  readonly ran: number;
}

/** @param paths Files, or folders with a closing slash. */
export function sharesOf(files: readonly FileCoverage[], paths: readonly string[]): Share[] {
  return files
    .filter(({ file }) => !KUNIT_FILE.test(file))
    .filter(({ file }) => paths.some((path) => (path.endsWith('/') ? file.startsWith(path) : file === path)))
    .map((each) => ({ file: each.file, lines: each.lines.size, ran: linesRun(each) }));
}

export function formatShares(shares: readonly Share[]): string {
  if (shares.length === 0) return "This kernel has no code of the machine's IOMMU driver.";
  const sum = (key: 'lines' | 'ran'): number => shares.reduce((total, share) => total + share[key], 0);
  const rows = [...shares, ...(shares.length > 1 ? [{ file: 'in all', lines: sum('lines'), ran: sum('ran') }] : [])];
  const row = ({ file, lines, ran }: Share): string => {
    // Rounded down, so that 100% means every line.
    const percent = (Math.floor((1000 * ran) / lines) / 10).toFixed(1);
    return `${percent.padStart(7)}%  ${String(ran).padStart(5)} of ${String(lines).padEnd(5)}  ${file}`;
  };
  return ["Lines of the IOMMU's driver that ran:", ...rows.map(row)].join('\n');
}
