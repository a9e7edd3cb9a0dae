/** What each event and error means, and where the author of a driver should look. */
import type { EventName, FaultClass } from '../layouts/events.js';
import type { CommandError, GlobalError } from '../layouts/registers.js';

export interface Meaning {
  readonly section: string;
  readonly text: string;
}

/** Events that real hardware can record and this model does not (§7.3.19, §7.3.20). */
export const FOREIGN_EVENTS = { E_PAGE_REQUEST: 0x24, F_VMS_FETCH: 0x25 };
export type LoggedEventName = EventName | keyof typeof FOREIGN_EVENTS | 'IMPDEF_EVENT' | 'reserved event';

const SEEN_BY_SMMU = 'is a physical address of memory that the SMMU can reach, and that has not been freed';

export const EVENT_MEANINGS: Record<LoggedEventName, Meaning> = {
  F_UUT: {
    section: '§7.3.2',
    text:
      'The SMMU does not support this kind of transaction. No table is at fault: look at what the device sends, such ' +
      "as translated requests to an SMMU without ATS, and at the Reason in the SMMU's own manual.",
  },
  C_BAD_STREAMID: {
    section: '§7.3.3',
    text:
      'The stream table has no entry for this StreamID: it is beyond STRTAB_BASE_CFG.LOG2SIZE, or its L1STD.Span is 0 ' +
      "or too small. Check the firmware's mapping (IORT, iommu-map, iommus), requester ID aliases, and devices that " +
      'firmware or an earlier kernel left running.',
  },
  F_STE_FETCH: {
    section: '§7.3.4',
    text: `Reading the L1STD or the STE met an external abort. Check that STRTAB_BASE.ADDR or L1STD.L2Ptr ${SEEN_BY_SMMU}.`,
  },
  C_BAD_STE: {
    section: '§7.3.5',
    text:
      'STE.V is 0, or the STE is ILLEGAL: a field such as Config, S1CDMax, EATS, S2T0SZ or S2SL0 asks for what the ID ' +
      'registers do not offer. If the STE in memory is right, a CMD_CFGI_STE is missing or DMA began before the attach.',
  },
  F_BAD_ATS_TREQ: {
    section: '§7.3.6',
    text:
      'The device asked for an ATS translation while STE.EATS is 0, the stream bypasses, or the SMMU is disabled. ' +
      'Enable ATS in the device after the STE allows it, and disable it there first.',
  },
  F_STREAM_DISABLED: {
    section: '§7.3.7',
    text:
      'STE.S1DSS refuses the access: 0 ends those without a SubstreamID, and 2 ends those with SubstreamID 0. Check ' +
      'whether the device should send a PASID, and whether a domain is attached for DMA without one.',
  },
  F_TRANSL_FORBIDDEN: {
    section: '§7.3.8',
    text:
      'The device sent an address that it calls translated, while STE.EATS is 0, the stream bypasses, or the SMMU is ' +
      "disabled. Disable ATS in the device and invalidate the device's cache before the STE changes.",
  },
  C_BAD_SUBSTREAMID: {
    section: '§7.3.9',
    text:
      'The access has a SubstreamID that leads to no CD: stage 1 is off in STE.Config, it does not fit STE.S1CDMax, or ' +
      'its L1CD.V is 0. Check which PASID the device was given, and whether it has been attached.',
  },
  F_CD_FETCH: {
    section: '§7.3.10',
    text: `Reading the L1CD or the CD met an external abort. Check that STE.S1ContextPtr or L1CD.L2Ptr ${SEEN_BY_SMMU}.`,
  },
  C_BAD_CD: {
    section: '§7.3.11',
    text:
      'CD.V is 0, or the CD is ILLEGAL: a field such as T0SZ, TG0, TTB0, ASID, S or HD asks for what the ID registers ' +
      'or the STE do not offer. If the CD in memory is right, a CMD_CFGI_CD is missing; otherwise the device may be ' +
      'using a PASID after its detach.',
  },
  F_WALK_EABT: {
    section: '§7.3.12',
    text:
      'Reading or updating a page table descriptor met an external abort. Check that CD.TTBx, STE.S2TTB or the table ' +
      `descriptor that led to FetchAddr ${SEEN_BY_SMMU}. A freed table needs an invalidation with Leaf 0.`,
  },
  F_TRANSLATION: {
    section: '§7.3.13',
    text:
      'Nothing is mapped at the address: a descriptor on the way has V clear, or the address is outside the range of ' +
      'TxSZ or in one that EPDx disables. Look for DMA before the map or after the unmap, past the end of a buffer, ' +
      'with a truncated address, or with a physical address in place of a DMA address.',
  },
  F_ADDR_SIZE: {
    section: '§7.3.14',
    text:
      'A descriptor holds an address wider than CD.IPS or STE.S2PS allows, or an address that bypasses stage 1 is ' +
      'wider than IDR5.OAS. Check those sizes against the memory map, and the descriptor for stray high bits.',
  },
  F_ACCESS: {
    section: '§7.3.15',
    text:
      'The page is mapped, but its descriptor has AF clear. Set AF when mapping, or let hardware set it with CD.HA or ' +
      'STE.S2HA.',
  },
  F_PERMISSION: {
    section: '§7.3.16',
    text:
      'The page is mapped, but not for this access. Look at AP[2] (read-only), AP[1] (unprivileged), UXN and PXN at ' +
      'stage 1, and S2AP and XN at stage 2. A refused write most often means a buffer that was mapped DMA_TO_DEVICE.',
  },
  F_TLB_CONFLICT: {
    section: '§7.3.17',
    text:
      'Two TLB entries match the address. A block became a table or the reverse, or nG or Contiguous changed, without ' +
      'break-before-make. See IDR3.BBML for what this SMMU tolerates.',
  },
  F_CFG_CONFLICT: {
    section: '§7.3.18',
    text: 'Two cached STEs match the StreamID. STE.CONT calls a span of STEs identical, and they are not.',
  },
  E_PAGE_REQUEST: {
    section: '§7.3.19',
    text: 'A hint that the device will soon use a range of pages. It is no fault, and needs no answer.',
  },
  F_VMS_FETCH: {
    section: '§7.3.20',
    text: `Reading the virtual machine structure met an external abort. Check that STE.VMSPtr ${SEEN_BY_SMMU}.`,
  },
  IMPDEF_EVENT: {
    section: '§7.3.21',
    text: "Types 0xe0 to 0xef are the implementation's own. See the manual of this SMMU.",
  },
  'reserved event': {
    section: '§7.3.1',
    text:
      'SMMUv3.2 has no event of this type. Unless the SMMU is newer, the driver read what the SMMU did not write: ' +
      "check EVENTQ_BASE, the queue's indexes, and whether the SMMU is as coherent as firmware says.",
  },
};

/** For a fault at stage 2. */
export const CLASS_MEANINGS: Record<FaultClass, string> = {
  CD: "Stage 2 failed on the address of the CD, so look for the guest's CD table in the stage 2 table, at the IPA.",
  TT: "Stage 2 failed on the address of a stage 1 table, so look for the guest's page table in the stage 2 table.",
  IN: 'Stage 2 failed on the address of the data, so look at the stage 2 table, at the IPA.',
};

export const COMMAND_ERROR_MEANINGS: Record<CommandError, string> = {
  CERROR_NONE: 'GERROR.CMDQ_ERR was active while CMDQ_CONS.ERR showed no error. Check what was written to GERRORN.',
  CERROR_ILL:
    'The command queue stopped at a command with an unknown opcode or a reserved value, or for a feature that the ID ' +
    'registers do not offer. One of all zeros was read before it was written: check the barrier before CMDQ_PROD, ' +
    "the alignment of CMDQ_BASE, and the SMMU's coherency.",
  CERROR_ABT: `Reading a command met an external abort. Check that CMDQ_BASE.ADDR ${SEEN_BY_SMMU}.`,
  CERROR_ATC_INV_SYNC:
    'A device did not answer a CMD_ATC_INV before this CMD_SYNC, and may still hold old translations. Look for one ' +
    'that was being reset or removed, or had lost its link or its power, while ATS was enabled.',
};

const MSI_ABORT = 'met an external abort, and the interrupt is lost. Check the address in';

export const GLOBAL_ERROR_MEANINGS: Record<GlobalError, string> = {
  CMDQ_ERR: 'The command queue has stopped at a command. CMDQ_CONS.ERR says why.',
  EVENTQ_ABT_ERR: `Writing an event met an external abort, and events are lost. Check that EVENTQ_BASE.ADDR ${SEEN_BY_SMMU}.`,
  PRIQ_ABT_ERR: `Writing a page request met an external abort, and requests are lost. Check that PRIQ_BASE.ADDR ${SEEN_BY_SMMU}.`,
  MSI_CMDQ_ABT_ERR: `The MSI of a CMD_SYNC ${MSI_ABORT} the command's MSIAddress.`,
  MSI_EVENTQ_ABT_ERR: `The event queue's MSI ${MSI_ABORT} EVENTQ_IRQ_CFG0.`,
  MSI_PRIQ_ABT_ERR: `The PRI queue's MSI ${MSI_ABORT} PRIQ_IRQ_CFG0.`,
  MSI_GERROR_ABT_ERR: `The MSI for global errors ${MSI_ABORT} GERROR_IRQ_CFG0.`,
  SFM_ERR: 'The SMMU is in service failure mode after an internal error, and needs a reset. See its RAS records.',
};
