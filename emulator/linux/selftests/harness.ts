/** What programs that are built on the kernel's kselftest_harness.h print. */

const HEADING = /^# FIXTURE +VARIANT +TEST$/m;
/** A row is printed with "%-20s %-25s %s", so a long name moves the columns after it. */
const ROW = /^(\S{20,}|.{20}) (\S{25,}|.{25}) (\S*) *$/;
/** The last row may have lost the spaces at its end. */
const PADDING = ' '.repeat(47);

/**
 * The cases in the table of the option `-l`, as `-r` takes them; nothing if there is no table. A block of the table has a
 * fixture, and beside it two lists: its variants, and the tests that run with each.
 */
export function listedCases(output: string): string[] | undefined {
  const table = output.split(HEADING).at(1);
  return table?.split(/^-{20,}$/m).flatMap((block) => {
    const rows = block.split('\n').flatMap((line) => {
      const match = ROW.exec(line + PADDING);
      return match ? [match.slice(1).map((cell) => cell.trim())] : [];
    });
    const [[fixture], variants, tests] = [0, 1, 2].map((column) => rows.map((row) => row[column]).filter(Boolean));
    const prefixes = variants.length > 0 ? variants.map((variant) => `${fixture}.${variant}`) : [fixture];
    return prefixes.flatMap((prefix) => tests.map((test) => `${prefix}.${test}`));
  });
}

/** The harness's own lines round those of a case. */
const FRAME = /^# +(RUN|OK|FAIL|Starting \d+ tests)\b/;

/** Of a failed case's lines, the first that tells of a failed check. */
export function firstComplaint(lines: readonly string[]): string | undefined {
  const own = lines.filter((line) => !FRAME.test(line));
  const complaint = own.find((line) => /\.[ch]:\d+|Assertion/.test(line)) ?? own.at(-1);
  return complaint?.replace(/^\s*#\s*/, '');
}
