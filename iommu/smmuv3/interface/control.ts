/** The control registers, and the enables that guard other registers against writes (SMMUv3 §6.3). */
import { alignDown, hex, pow2 } from '../../../devices/core/bits.js';
import type { MmioHandler } from '../../../devices/core/mmio.js';
import type { AnyRegister, RegisterField } from '../../../devices/core/register.js';
import * as R from '../layouts/registers.js';
import { L1STD, STE } from '../layouts/structures.js';
import type { Parts } from '../parts.js';
import type { Controls, StreamTable } from '../translation/environment.js';

const SPLITS = [6, 8, 10];
const PAGE_1_REGISTERS = [R.EVENTQ_PROD, R.EVENTQ_CONS, R.PRIQ_PROD, R.PRIQ_CONS];

/** Makes registers read-only while an enable is set, as they are from SMMUv3.2. */
export function guard({ registers, violate }: Parts, enable: RegisterField, ...guarded: AnyRegister[]): void {
  for (const register of guarded) {
    registers.acceptWhen(register, ({ data, previous, mask }) => {
      if (!registers.isSet(enable)) return true;
      if (data.every((word, index) => ((word ^ previous[index]) & mask[index]) === 0)) return false;
      const name = Object.entries(R.REGISTERS).find(([, other]) => other === register)?.[0];
      violate(
        'register-sequence',
        '§6.3',
        `${name} is written while what it configures is enabled; the write is ignored`,
      );
      return false;
    });
  }
}

export function guardControlRegisters(parts: Parts): void {
  const { registers, violate } = parts;
  guard(parts, R.CR0.SMMUEN, R.CR2, R.STRTAB_BASE, R.STRTAB_BASE_CFG);
  registers.acceptWhen(R.GBPA, (write) => {
    if (!write.written(R.GBPA.Update))
      violate('register-sequence', '§6.3.14.1', 'GBPA is written without Update; the write is ignored');
    return write.written(R.GBPA.Update) !== 0;
  });
  registers.onWrite(R.CR1, (write) => {
    const queuesEnabled = [R.CMDQ, R.EVENTQ, R.PRIQ].some(({ enable }) => registers.isSet(enable));
    for (const [name, field] of Object.entries(R.CR1.fields)) {
      const guarded = name.startsWith('TABLE') ? registers.isSet(R.CR0.SMMUEN) : queuesEnabled;
      if (!guarded || registers.get(field) === write.before(field)) continue;
      registers.set(field, write.before(field));
      violate('register-sequence', '§6.3.11', `CR1.${name} is changed while it is in use; the change is ignored`);
    }
  });
}

export function readControls(parts: Parts): Controls {
  const { registers } = parts;
  return {
    streamTable: registers.isSet(R.CR0.SMMUEN) ? readStreamTable(parts) : undefined,
    abortsWhenDisabled: registers.isSet(R.GBPA.ABORT),
    checksTranslated: registers.isSet(R.CR0.ATSCHK),
    recordsBadStreamId: registers.isSet(R.CR2.RECINVSID),
    e2h: registers.isSet(R.CR2.E2H),
  };
}

/** The literal LOG2SIZE aligns the base, although SIDSIZE caps the range of StreamIDs (§6.3.24, §6.3.25). */
function readStreamTable({ registers, features, violate }: Parts): StreamTable {
  const { FMT, SPLIT, LOG2SIZE } = R.STRTAB_BASE_CFG;
  const log2size = registers.get(LOG2SIZE);
  let split = registers.get(FMT) === FMT.values.twoLevel ? registers.get(SPLIT) : undefined;
  if (split !== undefined && !SPLITS.includes(split)) {
    violate(
      'reserved-value',
      '§6.3.25',
      `STRTAB_BASE_CFG.SPLIT is ${split}, a reserved value that behaves as ${SPLITS[0]}`,
    );
    split = SPLITS[0];
  }
  if (registers.isSet(FMT) && split === undefined)
    violate('reserved-value', '§6.3.25', 'STRTAB_BASE_CFG.FMT is reserved');
  const bytes = split === undefined ? pow2(log2size) * STE.bytes : pow2(Math.max(0, log2size - split)) * L1STD.bytes;
  const base = registers.get(R.STRTAB_BASE.ADDR);
  if (base % bytes !== 0)
    violate('size-mismatch', '§6.3.24', `STRTAB_BASE ${hex(base)} is not aligned to the table's ${hex(bytes)} bytes`);
  return { address: alignDown(base, bytes), entries: pow2(Math.min(log2size, features.sidBits)), split };
}

/** The two register pages. Page 1's registers answer at their offsets in page 0 too, as §6.2 permits. */
export function registerPages({ registers, violate }: Parts): MmioHandler {
  const resolve = (offset: number): number => {
    if (!PAGE_1_REGISTERS.some((register) => register.offset === R.PAGE_1 + (offset & ~3))) return offset;
    violate('reserved-value', '§6.2', `offset ${hex(offset)} is reserved; its register is in page 1`);
    return R.PAGE_1 + offset;
  };
  return {
    read: (offset, size) => registers.read(resolve(offset), size),
    write: (offset, size, value) => registers.write(resolve(offset), size, value),
    read64: (offset) => registers.read64(resolve(offset)),
    write64: (offset, value) => registers.write64(resolve(offset), value),
  };
}
