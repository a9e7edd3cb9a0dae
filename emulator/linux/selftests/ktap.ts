/**
 * Reads KTAP, the format of the results of kselftest and KUnit (Documentation/dev-tools/ktap.rst in Linux).
 *
 * A result line comes after all that belongs to it: its diagnostics, and the results of its parts, which are indented
 * further. So one pass suffices, in which each result adopts the results before it that lie deeper.
 */
export interface KtapResult {
  readonly name: string;
  readonly status: 'passed' | 'failed' | 'skipped';
  /** What follows a directive, such as the reason for a skip. */
  readonly remark: string;
  /** The lines from the end of the result before it, with those of its parts. */
  readonly lines: readonly string[];
  readonly parts: readonly KtapResult[];
}

const RESULT = /^( *)(not )?ok \d+ (?:- )?([^#]*)(?:#\s*(SKIP|TODO|XFAIL|XPASS|TIMEOUT|ERROR)?(.*))?$/i;
/** Lines that only give the results their structure. */
const STRUCTURE = /^\s*(K?TAP version \d+|1\.\.\d+|# Subtest: .*)?$/;

/** An expected failure passes, and so does its absence, as in kselftest's own count. */
function statusOf(isOk: boolean, directive: string): KtapResult['status'] {
  if (directive === 'SKIP' || directive === 'TODO') return 'skipped';
  if (directive === 'XFAIL') return 'passed';
  return isOk && directive !== 'TIMEOUT' && directive !== 'ERROR' ? 'passed' : 'failed';
}

/** The outermost results. Those of a test that never ended are among them. */
export function parseKtap(text: string): KtapResult[] {
  const lines = text.split(/\r?\n/);
  const open: { depth: number; end: number; result: KtapResult }[] = [];
  for (const [index, line] of lines.entries()) {
    const match = RESULT.exec(line);
    if (!match) continue;
    const [, indent, not, name, directive = '', remark = ''] = match;
    const parts = open.splice(open.findLastIndex(({ depth }) => depth <= indent.length) + 1);
    const result: KtapResult = {
      name: name.trim(),
      status: statusOf(!not, directive.toUpperCase()),
      remark: remark.trim(),
      lines: lines.slice(open.at(-1)?.end ?? 0, index).filter((each) => !STRUCTURE.test(each)),
      parts: parts.map((part) => part.result),
    };
    open.push({ depth: indent.length, end: index + 1, result });
  }
  return open.map(({ result }) => result);
}
