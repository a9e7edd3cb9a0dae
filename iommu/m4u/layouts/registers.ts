/** The registers that all M4Us have in common, under the names of Linux's mtk_iommu.c. socs.ts has the rest. */
import { address, bit, bits, type Field } from '../../../devices/core/layout.js';
import { register, type Register } from '../../../devices/core/register.js';

export const REGISTER_SPACE = 0x1000;
/** A master's ID, in the device tree too, is `larb * PORTS + port`. */
export const PORT_BITS = 5;
export const PORTS = 1 << PORT_BITS;
export const MAX_LARBS = 32;
/** Where a faulting access goes. */
export const PROTECT_BYTES = 128;

const READ_ONLY = { access: 'ro' } as const;
const WHOLE = { value: bits(31, 0) };

/** Bits 6:0 take the walk attributes of Arm's TTBR, which Linux writes and the M4U drops. */
export const PT_BASE = register(0x000, { table: address(31, 14) });
export const INVALIDATE = register(0x020, { range: bit(0), all: bit(1) }, { access: 'wo' });

/** A SoC with 32-bit IOVAs ignores `high`. */
const PAGE = { low: address(31, 12), high: address(1, 0, 32) };
export const INVLD_START = register(0x024, PAGE);
/** Inclusive. */
export const INVLD_END = register(0x028, PAGE);

export const MISC_CTRL = register(0x048, WHOLE);
export const DCM_DIS = register(0x050, WHOLE);
/** Linux takes a saved value of 0 for "never suspended", and would then skip the flush at each resume. */
export const WR_LEN_CTRL = register(0x054, { value: bits(31, 0).with({ reset: 0x002a002a }) });
export const VLD_PA_RNG = register(0x118, WHOLE);
export const INT_CONTROL0 = register(0x120, { enables: bits(11, 0), clear: bit(12).with({ access: 'wo' }) });
export const INT_MAIN_CONTROL = register(0x124, { enables: bits(13, 0) });
export const CPE_DONE = register(0x12c, { done: bit(0) });
export const L2_FAULT_ST = register(0x130, { tableWalk: bit(1) }, READ_ONLY);
export const FAULT_ST1 = register(0x134, { mmu0: bits(6, 0), mmu1: bits(13, 7) }, READ_ONLY);
export const TBWALK_FAULT_VA = register(0x138, { ...PAGE, high: address(11, 9, 32), layer: bit(0) }, READ_ONLY);

/** The bits of one MMU in FAULT_ST1. */
export const FAULT_BITS = { translation: 0x01, invalidAddress: 0x04, tlbMiss: 0x10 } as const;

const FAULT_VA = { ...PAGE, high: address(11, 9, 32), physicalHigh: address(8, 6, 32), write: bit(1), layer: bit(0) };
/** `source` is the input of smi-common, above the sub-input on a SoC that has those. */
const INT_ID = { source: bits(11, 7), port: bits(6, 2) };

/** What each of the two MMUs records of a fault. */
export const FAULT_RECORDS = [FAULT_ST1.mmu0, FAULT_ST1.mmu1].map((status, mmu) => ({
  status,
  FAULT_VA: register(0x13c + 8 * mmu, FAULT_VA, READ_ONLY),
  INVLD_PA: register(0x140 + 8 * mmu, WHOLE, READ_ONLY),
  INT_ID: register(0x150 + 4 * mmu, INT_ID, READ_ONLY),
}));

export const COMMON_REGISTERS = {
  PT_BASE,
  INVALIDATE,
  INVLD_START,
  INVLD_END,
  MISC_CTRL,
  DCM_DIS,
  WR_LEN_CTRL,
  VLD_PA_RNG,
  INT_CONTROL0,
  INT_MAIN_CONTROL,
  CPE_DONE,
  L2_FAULT_ST,
  FAULT_ST1,
  TBWALK_FAULT_VA,
  ...Object.fromEntries(
    FAULT_RECORDS.flatMap((record, mmu) =>
      (['FAULT_VA', 'INVLD_PA', 'INT_ID'] as const).map((name) => [`MMU${mmu}_${name}`, record[name]]),
    ),
  ),
};

export type InvalidationSelect = Register<Record<'main' | 'prefetch', Field<never>>>;

export function invalidationSelect(offset: number): InvalidationSelect {
  return register(offset, { main: bit(0), prefetch: bit(1) });
}

export type Control = Register<Record<'noPrefetch' | 'noWalk', Field<never>> & { onFault: Field<'protect'> }>;

/** CTRL, with its fault mode at the SoC's own place. */
export function control(onFault: number): Control {
  return register(0x110, {
    noPrefetch: bit(0),
    noWalk: bit(1),
    below: bits(onFault - 1, 2),
    onFault: bits(onFault + 1, onFault, { protect: 2 }),
    above: bits(31, onFault + 2),
  });
}

/** IVRP_PADDR. The protect buffer's address is the sum of the two fields. */
export type ProtectAddress = Register<Record<'low' | 'high', Field<never>>>;

/** In smi-common: two bits for each input, of which the lower picks MMU1. */
export const SMI_BUS_SEL = register(0x220, WHOLE);
/** In infracfg. */
export const INFRA_MISC = register(0xf00, { below: bits(12, 0), fourGigabyteMode: bit(13), above: bits(31, 14) });
