/** Values in structures and descriptors that hardware puts up with or refuses, and that a driver should not write. */
import { alignDown, hex, PAGE_SHIFT, pow2 } from '../../../devices/core/bits.js';
import type { Field } from '../../../devices/core/layout.js';
import type { State } from '../../../devices/core/state.js';
import type { Descriptor } from '../../common/descriptor.js';
import type { Rule } from '../../sanitizer/rules.js';
import { formatWords } from '../../sanitizer/wording.js';
import {
  contiguousEntries,
  GRANULE_BITS,
  LAST_LEVEL,
  STAGE1_DESCRIPTOR as S1,
  STAGE2_DESCRIPTOR as S2,
} from '../layouts/descriptors.js';
import { ADDRESS_SIZES, CACHEABILITY, CR1, SHAREABILITY } from '../layouts/registers.js';
import { CD, L1CD, L1STD, STE } from '../layouts/structures.js';
import type { Parts } from '../parts.js';
import type { ContextConfig } from '../translation/context-config.js';
import type { Leaf } from '../translation/page-table.js';
import type { Formats } from '../translation/stored.js';
import type { StreamConfig } from '../translation/stream-config.js';
import type { Fault } from '../translation/transaction.js';
import { fieldsInUse, isInert } from './changes.js';

const SECTIONS: Record<string, string> = { L1STD: '§5.1', STE: '§5.2', L1CD: '§5.3', CD: '§5.4' };
const MAX_SUSPECTS = 256;
const SIZE_FIELD = /SZ$|SL0$|TTB|Ptr$|Max$|ID$|TG/;
/** The fields whose named encodings are the only ones. */
const ENUMERATED = /^(S1Fmt|S1DSS|EATS|PRIVCFG|INSTCFG|S1CSH|S2SH0|SH\d)$/;
const WALK_ATTRIBUTE = /^(S1CIR|S1COR|S1CSH|S2IR0|S2OR0|S2SH0|IR\d|OR\d|SH\d)$/;

export class FieldChecks {
  /** Leaves of a process's own table whose contiguous sets the CPU may have been in the middle of changing. */
  private readonly suspects = new Map<number, Leaf>();

  constructor(private readonly parts: Parts) {
    parts.context.sanitizer.onReview(() => {
      for (const leaf of this.suspects.values())
        if (!parts.auditor.changeOf(leaf.descriptor)) this.contiguousSet(leaf, false);
    });
  }

  /** An STE or a CD with V set, which the SMMU treats as if V were clear. */
  illegal(descriptor: Descriptor, { field }: Fault): void {
    const name = field.slice(field.indexOf('.') + 1);
    if (isInert(descriptor, descriptor.words) || !(name in descriptor.layout.fields)) return;
    const value = descriptor.layout.decode(descriptor.words)[name];
    const rule = SIZE_FIELD.test(name) ? 'size-mismatch' : 'reserved-value';
    const shown = typeof value === 'string' ? value : hex(value);
    this.report(
      rule,
      descriptor,
      `is ILLEGAL on this SMMU because of ${name}, which is ${shown}`,
      descriptor.layout.fields[name].low,
    );
  }

  structure(descriptor: Descriptor): void {
    const { layout, words } = descriptor;
    if (layout === STE && STE.V.isSet(words) && !STE.Config.nameOf(STE.Config.get(words)))
      this.report('reserved-value', descriptor, 'has a reserved Config');
    if (isInert(descriptor, words)) return;
    const [reserved] = layout.reservedBits(words);
    if (reserved !== undefined) this.report('reserved-value', descriptor, `has reserved bit ${reserved} set`, reserved);
    if (layout === L1STD) this.aligned(descriptor, 'L2Ptr', L1STD.L2Ptr, pow2(L1STD.Span.get(words) - 1) * STE.bytes);
    for (const [name, field] of fieldsInUse(descriptor, words)) {
      const value = field.get(words);
      if (ENUMERATED.test(name) && !field.nameOf(value))
        this.report('reserved-value', descriptor, `has a reserved value in ${name}`, field.low);
      if ((name === 'IPS' || name === 'S2PS') && (ADDRESS_SIZES[value] ?? Infinity) > this.parts.features.oas)
        this.report(
          'size-mismatch',
          descriptor,
          `has an ${name} above the ${this.parts.features.oas} bits of IDR5.OAS`,
        );
      if (WALK_ATTRIBUTE.test(name) && value === 0 && this.reliesOnCoherency()) {
        const meaning = name.includes('SH') ? 'non-shareable' : 'non-cacheable';
        const consequence = "CR1 says that the driver relies on coherency, and such reads may miss the CPU's writes";
        this.report('attribute-mismatch', descriptor, `makes walks ${meaning} with ${name}. ${consequence}`, field.low);
      }
    }
    const [access, dirty] = layout === CD ? [CD.HA, CD.HD] : [STE.S2HA, STE.S2HD];
    if (fieldsInUse(descriptor, words).some(([, field]) => field === dirty) && dirty.get(words) > access.get(words))
      this.report('reserved-value', descriptor, 'enables updates of dirty state without those of the access flag');
  }

  stream({ ste, contexts, stage2 }: StreamConfig): void {
    if (contexts) this.taken(ste, 'S1ContextPtr', STE.S1ContextPtr, contexts.address);
    if (stage2) this.taken(ste, 'S2TTB', STE.S2TTB, stage2.root.address);
  }

  context(provenance: readonly Descriptor[], { cd, ranges }: ContextConfig, { contexts }: StreamConfig): void {
    for (const x of [0, 1] as const) {
      const { table } = ranges[x];
      if (table) this.taken(cd, `TTB${x}`, CD[`TTB${x}`], table.root.address);
    }
    const level1 = provenance.find(({ layout }) => layout === L1CD);
    if (level1) this.aligned(level1, 'L2Ptr', L1CD.L2Ptr, pow2(contexts?.leafBits ?? 0) * CD.bytes);
  }

  /** CR1's attributes should all rely on coherency, or none. */
  controlRegister(): void {
    const { registers, features, violate } = this.parts;
    const fields = Object.entries(CR1.fields);
    const isCoherent = ([, field]: (typeof fields)[number]): boolean => registers.isSet(field);
    const cacheable = fields.filter(([name]) => !name.endsWith('SH')).some(isCoherent);
    const [name] = fields.find((field) => !isCoherent(field)) ?? [];
    if (features.coherent && cacheable && name)
      violate('attribute-mismatch', '§6.3.11', `CR1.${name} is zero although CR1's other fields rely on coherency`);
  }

  leaf(leaf: Leaf): void {
    const { descriptor, level, table } = leaf;
    const { words } = descriptor;
    leaf.audited = true;
    const low = table.granule === '64K' && this.parts.features.oas === 52 ? GRANULE_BITS['64K'] : PAGE_SHIFT;
    const nT = level.number < LAST_LEVEL && words[0] & 0x10000;
    const ignored = (alignDown(S1.Address.get(words), pow2(low)) - Number(nT)) % pow2(level.shift + PAGE_SHIFT);
    if (ignored !== 0)
      this.report('reserved-value', descriptor, 'has an output address that is not aligned to its size');
    if (words[1] & 0x30000) this.report('reserved-value', descriptor, 'has reserved bits in [49:48] set');
    if (!S1.SH.nameOf(S1.SH.get(words))) this.report('reserved-value', descriptor, 'has a reserved value in SH');
    if (S1.Contiguous.isSet(words)) this.contiguousSet(leaf, table.sharedWithCpu);
  }

  persist(state: State, formats: Formats): void {
    state.map('suspects', this.suspects, MAX_SUSPECTS, (each, suspect) => [
      each.integer('address', suspect?.[0]),
      formats.leaf(1, each, suspect?.[1]),
    ]);
  }

  private contiguousSet(leaf: Leaf, mayBeChanging: boolean): void {
    const { descriptor, level, table } = leaf;
    const entries = contiguousEntries(table.granule, level.number);
    const size = pow2(level.shift + PAGE_SHIFT);
    const first = alignDown(descriptor.address, entries * S1.bytes);
    const base = alignDown(S1.Address.get(descriptor.words), entries * size);
    const types = table.rules.stage === 1 ? [S1.AttrIndx, S1.nG] : [S2.MemAttr];
    const rights = [S1.AP1, S1.PXN, S1.UXN, ...(S1.DBM.isSet(descriptor.words) ? [] : [S1.AP2])];
    const words = new Uint32Array(2);
    for (let index = 0; index < entries && this.parts.context.memory.readWords(first + 8 * index, words); index++) {
      const same = (field: Field): boolean => field.get(words) === field.get(descriptor.words);
      const inPlace = alignDown(S1.Address.get(words), size) === base + index * size;
      if (inPlace && [S1.V, S1.Table, S1.Contiguous, S1.SH, ...types, ...rights].every(same)) continue;
      if (mayBeChanging) return void (this.suspects.size < MAX_SUSPECTS && this.suspects.set(first, leaf));
      const other = `entry ${index} of its aligned set of ${entries} is ${formatWords(words)}`;
      return this.report('contiguous-mismatch', descriptor, `has the Contiguous bit, but ${other}`);
    }
  }

  private reliesOnCoherency(): boolean {
    const { features, registers } = this.parts;
    const isCacheable = registers.get(CR1.TABLE_IC) !== CACHEABILITY.nonCacheable;
    return features.coherent && isCacheable && registers.get(CR1.TABLE_SH) !== SHAREABILITY.nonShareable;
  }

  private aligned(descriptor: Descriptor, name: string, field: Field, bytes: number): void {
    this.taken(descriptor, name, field, alignDown(field.get(descriptor.words), bytes));
  }

  private taken(descriptor: Descriptor, name: string, field: Field, effective: number): void {
    if (field.get(descriptor.words) === effective) return;
    const fault = `has a ${name} that is not aligned to its table's size, and that the SMMU takes as ${hex(effective)}`;
    this.report('size-mismatch', descriptor, fault, field.low);
  }

  private report(rule: Rule, descriptor: Descriptor, fault: string, bit?: number): void {
    const { name, address, words } = descriptor;
    const noun = name in SECTIONS ? name : `${name} descriptor`;
    const section = SECTIONS[name] ?? '§3.21.1 and the Arm ARM, chapter D8';
    this.parts.violate(
      rule,
      section,
      `the ${noun} at ${hex(address)} ${fault}. It reads ${formatWords(words)}`,
      this.parts.auditor.culprits.store(descriptor, bit),
    );
  }
}
