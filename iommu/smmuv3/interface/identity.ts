/** What follows from the features: the ID registers, and which bits of the other registers exist. */
import { pow2 } from '../../../devices/core/bits.js';
import type { RegisterFile } from '../../../devices/core/register-file.js';
import type { AnyRegister, RegisterField } from '../../../devices/core/register.js';
import * as R from '../layouts/registers.js';
import type { Features } from '../properties.js';
import { STALL_MAX } from './stalls.js';

/** Sets the ID registers. */
export function identify(registers: RegisterFile, features: Features): void {
  const { stage1, stage2, granules, minorVersion, ats, pri } = features;
  const preset = (register: AnyRegister, value: number): void => {
    for (const field of Object.values(register.fields)) registers.preset(field, field.of(value));
  };
  preset(
    R.IDR0,
    R.IDR0.pack({
      S1P: stage1,
      S2P: stage2,
      TTF: 'aarch64',
      TTENDIAN: 'little',
      COHACC: features.coherent,
      HTTU: features.httu,
      Hyp: features.hyp,
      ATS: ats,
      NS1ATS: ats && stage1 && stage2 && !features.splitAts,
      PRI: pri,
      ASID16: features.asidBits === 16,
      VMID16: features.vmidBits === 16,
      VMW: features.vmidWildcards,
      MSI: features.msi,
      SEV: features.sev,
      CD2L: features.twoLevelContexts,
      ST_LEVEL: features.twoLevelStreams,
      STALL_MODEL: features.stall,
      TERM_MODEL: !features.razwi,
    }),
  );
  preset(
    R.IDR1,
    R.IDR1.pack({
      SIDSIZE: features.sidBits,
      SSIDSIZE: features.ssidBits,
      CMDQS: features.cmdqBits,
      EVENTQS: features.eventqBits,
      PRIQS: pri ? features.priqBits : 0,
      ATTR_PERMS_OVR: true,
      ATTR_TYPES_OVR: true,
    }),
  );
  preset(
    R.IDR3,
    R.IDR3.pack({
      HAD: stage1 && minorVersion >= 1,
      XNX: stage2 && minorVersion >= 1,
      FWB: minorVersion >= 2,
      STT: minorVersion >= 2,
      RIL: features.rangeInvalidation,
      BBML: features.bbml,
    }),
  );
  preset(
    R.IDR5,
    R.IDR5.pack({
      OAS: R.ADDRESS_SIZES.indexOf(features.oas),
      GRAN4K: granules.includes('4K'),
      GRAN16K: granules.includes('16K'),
      GRAN64K: granules.includes('64K'),
      VAX: features.vas === 52,
      STALL_MAX: features.stall === 'never' ? 0 : STALL_MAX,
    }),
  );
  preset(R.IIDR, features.iidr);
  registers.preset(R.AIDR.ArchMinorRev, minorVersion);
}

export function advertise(registers: RegisterFile, features: Features): void {
  identify(registers, features);
  registers.preset(R.GBPA.ABORT, features.abortAtReset);
  const sources = Object.values(R.INTERRUPT_SOURCES);
  const bases = [R.STRTAB_BASE, R.CMDQ_BASE, R.EVENTQ_BASE, R.PRIQ_BASE, ...sources.map(({ address }) => address)];
  for (const { ADDR } of bases) registers.setWritable(ADDR, pow2(features.oas) - 1);
  for (const field of absentFields(features)) registers.setWritable(field, 0);
}

function absentFields({ ats, pri, msi, hyp, vmidWildcards, twoLevelStreams }: Features): RegisterField[] {
  const absent: RegisterField[] = [R.CR2.PTM];
  const fieldsOf = (...all: AnyRegister[]): RegisterField[] => all.flatMap(({ fields }) => Object.values(fields));
  if (!ats) absent.push(R.CR0.ATSCHK);
  if (!hyp) absent.push(R.CR2.E2H);
  if (!vmidWildcards) absent.push(R.CR0.VMW);
  if (!twoLevelStreams) absent.push(R.STRTAB_BASE_CFG.FMT, R.STRTAB_BASE_CFG.SPLIT);
  if (!pri) {
    absent.push(R.CR0.PRIQEN, R.IRQ_CTRL.PRIQ_IRQEN, R.GERRORN.PRIQ_ABT_ERR);
    absent.push(...fieldsOf(R.PRIQ_BASE, R.PRIQ_PROD, R.PRIQ_CONS));
  }
  if (!msi) absent.push(R.GERRORN.MSI_CMDQ_ABT_ERR);
  for (const [name, { address, data, attributes, abort }] of Object.entries(R.INTERRUPT_SOURCES)) {
    if (!msi || (name === 'priq' && !pri)) absent.push(R.GERRORN[abort], ...fieldsOf(address, data, attributes));
  }
  return absent;
}
