/**
 * Finds IOMMU faults in text that was pasted from a kernel's log. It cuts the text into messages at line ends and
 * timestamps, and strips known prefixes from each until none is left. Each IOMMU's decoder then reads the whole list,
 * since one fault may take several messages, and the results are merged by line.
 */
import { stripVTControlCharacters } from 'node:util';
import type { LoggedFault } from '../../iommu/common/explanation.js';
import { IOMMU_TYPES } from '../machine/registry.js';

/** The kernel's own limit is 1,024 bytes. The rest of a longer line is not looked at. */
const MAX_LINE = 2000;

/** Where a message begins, in text that has lost its line ends on a web page or in mail. */
const TIMESTAMP = /(?=\[\s{0,6}\d{1,8}\.\d{6}\])/;

/** What the tools on a message's way put in front of it. Several may follow each other. */
const PREFIXES = [
  // Quoted mail, a diff, or a report in YAML or TAP.
  /^[>#+|]+(?=\s|$)/,
  // syslog and journalctl, whatever their date looks like; the priority of /proc/kmsg; /dev/kmsg; dmesg -x.
  /^.{0,120}?\bkernel(?:\[\d+\])?:/,
  /^<\d+>/,
  /^\d+,\d+,\d+,[^;]{0,40};/,
  /^kern\s*:\w+\s*:/,
  // Timestamps and caller IDs: [ 12.345678], [+0.000010], [ 1.5 < 0.1>], [Mon Jan 1 00:00:00 2024], [ T12], [C0].
  /^\[[\s\d.+<>:-]+\]/,
  /^\[[^\]]{0,20}\d\d:\d\d[^\]]{0,30}\]/,
  /^\[\s*[TC]\d+\]/,
  // One that mail has broken after its bracket.
  /^\d+\.\d{6}\]/,
  /^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d[\d.,]*(?:Z|[+-]\d\d:?\d\d)?/,
  // Android's logcat, and the CPU and task that vendors' kernels add.
  /^\d\d-\d\d \d\d:\d\d:\d\d\.\d+\s+\d+\s+\d+ [A-Z]\b[^:]{0,30}:/,
  /^[.-]?\(\d+\)\[\d+:[^\]]{0,20}\]/,
];

/** A line as the driver printed it. */
export function bareMessage(line: string): string {
  let message = stripVTControlCharacters(line.slice(0, MAX_LINE)).replaceAll('\u00a0', ' ').trim();
  for (let before = ''; before !== message;) {
    before = message;
    for (const prefix of PREFIXES) message = message.replace(prefix, '').trimStart();
  }
  return message.endsWith(' [') ? message.slice(0, -2).trimEnd() : message;
}

/** The faults of all four IOMMUs, in the order of their lines. */
export function decodeKernelLog(text: string): LoggedFault[] {
  const messages: string[] = [];
  const lineOf: number[] = [];
  text.split(/\r\n?|\n/).forEach((line, index) => {
    for (const message of line.split(TIMESTAMP).map(bareMessage).filter(Boolean)) {
      messages.push(message);
      lineOf.push(index + 1);
    }
  });
  return IOMMU_TYPES.flatMap(({ decodeLog }) => decodeLog(messages))
    .sort((a, b) => a.line - b.line)
    .map((fault) => ({ ...fault, line: lineOf[fault.line - 1] }));
}
