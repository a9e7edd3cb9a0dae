/** OMAP MMU faults as Linux prints them: omap-iommu's own report, remoteproc's before it, and those of Linux 2.6. */
import { hex, pageOf } from '../../../devices/core/bits.js';
import type { LoggedFault, Step } from '../../common/explanation.js';
import { decodedStep } from '../../common/steps.js';
import { levelStep } from '../../short-descriptor/explain.js';
import { ARM_FORMAT, shapeOf, type Level } from '../../short-descriptor/format.js';
import { IRQSTATUS } from '../layouts/registers.js';
import { SECTIONS } from '../parts.js';

const REPORT = /(?:errs:0x([0-9a-f]{1,8}) )?da:(?:0x)?([0-9a-f]{8})\b/i;
/** remoteproc prints this for any IOMMU, under that IOMMU's name. */
const NOTICE = /(?:omap-iommu|\.mmu\b).{0,64}: iommu fault: da 0x([0-9a-f]{1,8})\b/i;
const MMU_NAME = /\b([0-9a-f]{8}\.mmu|omap-iommu\.\d+):/;
/** The driver has always printed `px` for `0x` in one of its two messages. */
const DESCRIPTORS = [/\*pgd:(?:[0p]x)?([0-9a-f]{8})/i, /\*pte:(?:0x)?([0-9a-f]{8})/i];
/** What is left of a report that a mail program has wrapped, or that took several calls of printk. */
const CONTINUATION = /^\s*(?:da:|\*?pgd:|\*?pte:|(?:tlb|emulation) miss|(?:translation|table walk|multi hit) fault)/;
const MAX_CONTINUATIONS = 3;
/** How many lines remoteproc may print about the crash before the driver's report of the same fault. */
const MAX_GAP = 4;

/** In the order of IRQSTATUS's bits, each with its words in Linux 2.6. */
const FAULTS = [
  {
    name: 'TLBMISS',
    words: 'tlb miss',
    meaning:
      'No TLB entry matches, and the table walker is off. Look at CNTL.TWLENABLE, or load an entry for the address.',
  },
  {
    name: 'TRANSLATIONFAULT',
    words: 'translation fault',
    meaning:
      'The walker read a descriptor whose Type, bits 1:0, is invalid. The address was never mapped, or no longer is. For ' +
      "a remote processor, compare it with the carveouts and devmem entries in its firmware's resource table.",
  },
  { name: 'EMUMISS', words: 'emulation miss', meaning: "A debugger's access found no translation." },
  {
    name: 'TABLEWALKFAULT',
    words: 'table walk fault',
    meaning: "The walker's read of a table ended in a bus error. Look at TTB, and at Base in the level 1 descriptor.",
  },
  {
    name: 'MULTIHITFAULT',
    words: 'multi hit fault',
    meaning:
      'Several TLB entries match. A page changed its size with no flush, an entry was loaded over another, or the 16 ' +
      'copies of a large descriptor differ.',
  },
];
const UNKNOWN = {
  name: 'unknown',
  meaning:
    'The log does not say which fault it was: that is in the line with "errs:", which a fault handler suppresses.',
};

/** What one line, or several about one fault, have said. */
interface Report {
  readonly line: number;
  readonly address: number;
  readonly mmu: string | undefined;
  readonly status: number | undefined;
  readonly descriptors: readonly number[];
}

function parse(text: string, line: number): Report | undefined {
  const mmu = MMU_NAME.exec(text)?.[1];
  const notice = NOTICE.exec(text);
  if (notice) return { line, mmu, address: parseInt(notice[1], 16), status: undefined, descriptors: [] };
  const report = REPORT.exec(text);
  if (!report) return undefined;
  const errs = report.at(1);
  const named = FAULTS.reduce((sum, { words }, at) => sum + (text.includes(words) ? 2 ** at : 0), 0);
  const [first, second] = DESCRIPTORS.map((pattern) => pattern.exec(text)?.[1]);
  const descriptors = (first ? [first, ...(second ? [second] : [])] : []).map((word) => parseInt(word, 16));
  if (errs === undefined && descriptors.length === 0 && !text.includes('omap2_iommu_fault_isr')) return undefined;
  const status = errs === undefined ? named || undefined : parseInt(errs, 16);
  return { line, mmu, address: parseInt(report[2], 16), status, descriptors };
}

function decode({ line, address, mmu, status, descriptors }: Report): LoggedFault {
  const faults = FAULTS.filter((_, at) => ((status ?? 0) >>> at) & 1);
  const { name, meaning } = faults.at(0) ?? UNKNOWN;
  const levelAt = (index: number): Level => (index === 0 ? 1 : 2);
  const levels = descriptors.map((word, index) => levelStep(ARM_FORMAT, levelAt(index), pageOf(address), word));
  const last = descriptors.length - 1;
  const mapped = last >= 0 && shapeOf(levelAt(last), descriptors[last]) !== undefined;
  const blamesLevel = name === 'TRANSLATIONFAULT' && last >= 0 && !mapped;
  const steps: Step[] = [{ name: 'FAULT_AD', fields: { address: hex(address) } }, ...levels];
  if (blamesLevel) levels[last].decisive = 'Type';
  if (status !== undefined) {
    const remarks = faults.length > 0 && !blamesLevel ? { decisive: name } : {};
    steps.unshift(decodedStep('IRQSTATUS', IRQSTATUS, Uint32Array.of(status), remarks));
  }
  const late =
    " The descriptor was valid when Linux read it afterwards: the access came before the map, or the CPU's write had " +
    'not been cleaned from its cache, or TTB names another table.';
  const end = blamesLevel ? `, and the walk ended at level ${levelAt(last)}` : '';
  return {
    iommu: 'omap',
    line,
    fault: name,
    summary: `The master behind ${mmu ?? 'an OMAP MMU'} accessed ${hex(address)}${end}.`,
    meaning: name === 'TRANSLATIONFAULT' && mapped ? meaning + late : meaning,
    section: SECTIONS.faults,
    steps,
  };
}

export function decodeLog(lines: readonly string[]): LoggedFault[] {
  const reports: Report[] = [];
  for (let index = 0; index < lines.length; index++) {
    const start = index;
    if (!/errs:0x|da[: ]/.test(lines[start])) continue;
    while (index - start < MAX_CONTINUATIONS && CONTINUATION.test(lines[index + 1] ?? '')) index++;
    const report = parse(lines.slice(start, index + 1).join(' '), start + 1);
    if (!report) continue;
    const earlier = reports.at(-1);
    const completes =
      earlier?.descriptors.length === 0 &&
      report.descriptors.length > 0 &&
      earlier.address === report.address &&
      report.line - earlier.line <= MAX_GAP + 1;
    if (!completes) reports.push(report);
    else reports[reports.length - 1] = { ...report, line: earlier.line, status: report.status ?? earlier.status };
  }
  return reports.map(decode);
}
