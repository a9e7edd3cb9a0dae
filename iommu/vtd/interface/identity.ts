/** How a unit's features show in its registers. */
import type { RegisterFile } from '../../../devices/core/register-file.js';
import type { AnyRegister } from '../../../devices/core/register.js';
import * as R from '../layouts/registers.js';
import { supportedWidths, type Features } from '../properties.js';

/** ECAP.MHMV, the widest index mask of an interrupt-entry-cache invalidation. */
export const MAX_INDEX_MASK = 15;

export function advertise(registers: RegisterFile, features: Features): void {
  const preset = <Register extends AnyRegister>(
    register: Register,
    values: { [Name in keyof Register]?: number | boolean },
  ): void => {
    for (const [name, value] of Object.entries(values)) registers.preset(register.fields[name], value);
  };
  const { scalable, ats, pri, interruptRemapping, queuedInvalidation, pasidBits } = features;

  preset(R.VER, { MAX: features.version });
  preset(R.CAP, {
    ND: (Math.log2(features.domainIds) - 4) / 2,
    CM: features.cachingMode,
    SAGAW: supportedWidths(features),
    MGAW: features.addressBits - 1,
    FRO: R.FAULT_RECORD_OFFSET,
    SSLPS: Number(features.pages2M) + 2 * Number(features.pages1G),
    PSI: features.pageInvalidation,
    NFR: features.faultRecords - 1,
    MAMV: features.maxAddressMask,
    // A DMA that has been translated has also reached memory, so there is never anything left to drain.
    DWD: true,
    DRD: true,
    FS1GP: features.firstStage && features.pages1G,
    PI: features.postedInterrupts,
    FS5LP: features.fiveLevelFirstStage,
    ESIRTPS: features.enhancedRootPointers && interruptRemapping,
    ESRTPS: features.enhancedRootPointers,
  });
  preset(R.ECAP, {
    C: features.coherent,
    QI: queuedInvalidation,
    DT: ats,
    IR: interruptRemapping,
    EIM: features.x2apic,
    PT: features.passThrough,
    SC: features.snoopControl,
    IRO: R.IOTLB_OFFSET,
    MHMV: interruptRemapping ? MAX_INDEX_MASK : 0,
    NEST: features.nested,
    PRS: pri,
    SRS: features.supervisor,
    NWFS: ats,
    EAFS: features.extendedAccessed,
    PSS: Math.max(0, pasidBits - 1),
    PASID: pasidBits > 0,
    // A device takes each invalidation before the next is sent, which is within any throttle.
    DIT: ats,
    PDS: pri,
    SMTS: scalable,
    SSADS: features.dirtyTracking,
    SSTS: features.secondStage,
    FSTS: features.firstStage,
    SMPWCS: scalable && features.coherent,
    RPS: features.ridPasid,
    ADMS: features.abortDma,
    RPRIVS: features.ridPasid && features.supervisor,
  });

  const absent: AnyRegister[] = [
    ...(queuedInvalidation ? [] : [R.IQT, R.IQA, ...Object.values(R.INVALIDATION_EVENT)]),
    ...(interruptRemapping ? [] : [R.IRTA]),
    ...(pri ? [] : [R.PQH, R.PQT, R.PQA, ...Object.values(R.PAGE_REQUEST_EVENT)]),
  ];
  for (const field of absent.flatMap((register) => Object.values(register.fields))) {
    registers.setWritable(field, 0);
    registers.preset(field, 0);
  }
  if (!features.x2apic) registers.setWritable(R.IRTA.EIME, 0);
  if (!scalable && !features.abortDma) registers.setWritable(R.IQA.DW, 0);
}
