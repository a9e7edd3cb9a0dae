/** What the sanitizer checks in short-descriptor tables, whichever IOMMU walks them. */
import { addressOf, alignDown, formatSize, hex } from '../../devices/core/bits.js';
import { bits } from '../../devices/core/layout.js';
import type { AnyRegister } from '../../devices/core/register.js';
import type { Descriptor } from '../common/descriptor.js';
import type { Auditor } from '../sanitizer/auditor.js';
import type { Change } from '../sanitizer/policy.js';
import { COPIES, DESCRIPTOR_BYTES, isReserved, shapeOf, SHAPES } from './format.js';
import { outputPage, type Leaf, type Walk, type Walker } from './walk.js';

export const SECTION = 'the short-descriptor format, Armv7-A §B3.5.1';
/** Arm's PA[35:32], which these IOMMUs lack. A section has its address bits 23 to 20 there. */
const SUPERSECTION_EXTENSION = bits(23, 20);

export class TableAudit {
  constructor(
    private readonly auditor: Auditor,
    private readonly walker: Walker,
  ) {}

  /** What has become of a cached result, now that a descriptor behind it has changed. */
  judge(cached: Walk): Change {
    const { root, page } = cached;
    const now = this.walker.walk(root, page);
    if (cached.kind !== 'leaf') return now.kind === 'leaf' || now.level > cached.level ? 'replaced' : 'harmless';
    if (now.kind !== 'leaf') return 'withdrawn';
    if (outputPage(now, page) !== outputPage(cached, page)) return 'replaced';
    return now.shape.size < cached.shape.size ? 'withdrawn' : 'harmless';
  }

  /** Looks at the descriptor at which a device's walk has just ended. */
  inspect(walk: Walk): void {
    const last = walk.provenance.at(-1);
    if (!this.auditor.enabled || !last || walk.kind === 'abort' || this.auditor.changeOf(last)) return;
    const [word] = last.words;
    const place = `The ${last.name} descriptor for ${hex(addressOf(walk.page))}, at ${hex(last.address)}, is ${hex(word, 8)}`;
    if (isReserved(walk.level, word)) {
      this.auditor.violation(
        'reserved-value',
        SECTION,
        'level 1 type',
        () => ({
          message: `${place}. Its type, 0b11, is reserved.`,
          needed: '0b00 for no mapping, 0b01 for a table or 0b10 for a section',
        }),
        this.auditor.culprits.store(last),
      );
    }
    if (walk.kind !== 'leaf') return;
    if (walk.shape === SHAPES.supersection && SUPERSECTION_EXTENSION.of(word) !== 0) {
      this.auditor.violation(
        'reserved-value',
        SECTION,
        'supersection address',
        () => ({
          message: `${place}: a supersection with bits 23:20 set, which this IOMMU ignores.`,
          needed: 'a physical address that is aligned to 16 MiB',
        }),
        this.auditor.culprits.store(last),
      );
    }
    this.compareCopies(walk, last, word, place);
  }

  /** A device has been served from an entry of a table that is no longer the IOMMU's. */
  reportOldRoot(cached: Walk, root: number, register: AnyRegister, section: string, needed: string): void {
    this.auditor.violation(
      'stale-tlb',
      section,
      'another table',
      () => ({
        message:
          `The TLB answered for ${hex(addressOf(cached.page))} from the table at ${hex(cached.root)}, ` +
          `but the IOMMU has since been given the table at ${hex(root)}.`,
        needed,
        facts: { address: hex(addressOf(cached.page)) },
      }),
      this.auditor.culprits.write(register),
    );
  }

  private compareCopies({ level, page, shape }: Leaf, own: Descriptor, word: number, place: string): void {
    const start = alignDown(own.address, COPIES * DESCRIPTOR_BYTES);
    const group = this.walker.read(level, start, COPIES) ?? [];
    const repeated = (other: number): boolean => shapeOf(level, other)?.copies === COPIES;
    const odd = group.find(({ words: [other] }) => other !== word && (shape.copies === COPIES || repeated(other)));
    if (!odd) return;
    const { size } = level === 1 ? SHAPES.supersection : SHAPES.largePage;
    this.auditor.violation(
      'contiguous-mismatch',
      SECTION,
      formatSize(size),
      () => ({
        message:
          `${place}, and the one at ${hex(odd.address)} is ${hex(odd.words[0], 8)}.\n` +
          `Both belong to one page of ${formatSize(size)}, which hardware may cache from any of its descriptors.`,
        needed: `${COPIES} identical descriptors from ${hex(start)}`,
        facts: { address: hex(addressOf(page)) },
      }),
      [own, odd].map((each) => this.auditor.culprits.store(each)),
    );
  }
}
