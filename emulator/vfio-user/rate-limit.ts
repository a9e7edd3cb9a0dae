const LINES_PER_SECOND = 10;

/** A client can go wrong far faster than anyone can read. Passes on a burst of lines, then ten a second. */
export function rateLimited(report: (line: string) => void, burst: number): (line: string) => void {
  let allowance = burst;
  let last = performance.now();
  let dropped = 0;
  return (line) => {
    const now = performance.now();
    allowance = Math.min(burst, allowance + ((now - last) / 1000) * LINES_PER_SECOND);
    last = now;
    if (allowance < 1) return void dropped++;
    allowance--;
    report(dropped > 0 ? `${line} (after ${dropped} more that are not shown)` : line);
    dropped = 0;
  };
}
