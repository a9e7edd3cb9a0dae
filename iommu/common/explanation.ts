/** What an IOMMU can say about itself without changing any state. An explanation is plain JSON. */

/** An access that no device makes. */
export interface Probe {
  readonly streamId: number;
  /** `NO_PASID` for none. */
  readonly pasid: number;
  readonly page: number;
  readonly offset: number;
  readonly write: boolean;
  readonly privileged: boolean;
  readonly execute: boolean;
  /** An ATS translation request, or an access whose address the device calls translated. */
  readonly ats?: 'request' | 'translated';
  /** Where the IOMMU takes it for an interrupt request: its data, 0 unless given, and its bytes, 4 unless given. */
  readonly data?: number;
  readonly length?: number;
}

/** A register, a table entry or a record, with every field decoded. */
export interface Step {
  /** As the specification names it: `STE`, `stage 1 level 2`. */
  name: string;
  /** Where it is in physical memory. */
  address?: string;
  /** Its doublewords, or its one word. */
  raw?: string[];
  /** In the specification's order, by the specification's names. */
  fields: Record<string, string>;
  /** The positions of reserved bits that are set. */
  reserved?: number[];
  /** What follows from it, in a few words: `index 5; next table at 0x4000`. */
  note?: string;
  /** The field that decided the outcome. One step of a walk has it. */
  decisive?: string;
  /** The steps below it: a stage's levels, or the stage 2 walk that found a stage 1 table. */
  steps?: Step[];
}

export interface Outcome {
  /** `stalled` is a fault that holds the access. `discarded` ends as if it had worked, and reaches no memory. */
  result: 'translated' | 'bypassed' | 'faulted' | 'stalled' | 'discarded' | 'interrupt';
  /** The physical address, where there is one. */
  physical?: string;
  /** The architecture's name for the fault. */
  fault?: string;
  /** One sentence that names the deciding field and its value: `AP[2] is 1, so the page is read-only.` */
  reason: string;
  /** Of the specification. */
  section?: string;
}

/** A cached entry that the access would use. */
export interface CachedEntry {
  cache: string;
  /** What it answers for: `0x10000 to 0x10fff (asid 0x1)`, `StreamID 0x8`. */
  covers: string;
  /** What it holds, in a few words: `0x80000000, read and write`. */
  holds: string;
  /** The virtual time at which its last descriptor was read. A device's own cache does not know. */
  time?: number;
  /** The descriptors behind it that read differently now. */
  changes: { name: string; address: string; then: string; now: string; fields: string[] }[];
}

export interface Walk {
  /** What the tables in memory say now. */
  outcome: Outcome;
  steps: Step[];
  caches: CachedEntry[];
  /** What the device would get from the caches as they are, where that is something else. */
  cachedOutcome?: Outcome;
}

/** A run of pages that the tables treat alike, from the page that was asked for. */
export interface Extent {
  /** At least 1. Infinity past the last page that can be translated. */
  readonly pages: number;
  /** The first physical page. Absent for a hole. */
  readonly target?: number;
  readonly read?: boolean;
  readonly write?: boolean;
}

/** An address space that a stream is attached to, as the tables in memory show it. */
export interface Space {
  /** Absent for requests without a PASID. */
  readonly pasid?: number;
  readonly kind: 'translated' | 'bypassed' | 'blocked';
  /** Streams with the same label on one IOMMU share a domain: `stage 1, ASID 3, table 0x40001000`. */
  readonly label: string;
  /** It costs one walk, and the extent reaches at least to the end of what the deciding descriptor covers. */
  extentAt(page: number): Extent;
}

/** Its methods may be called at any moment, even from a fault or a finding in the middle of a translation. */
export interface Inspector {
  explain(probe: Probe): Walk;
  /** The space for requests without a PASID, and then those of valid PASIDs, `limit` in all, at a bounded cost. */
  spaces(streamId: number, limit: number): Space[];
}

/** A fault that a kernel logged on a real machine. */
export interface LoggedFault {
  /** The IOMMU's type: `smmuv3`, `vtd`, `m4u` or `omap`. */
  iommu: string;
  /** The line on which it starts, from 1. */
  line: number;
  /** The architecture's name for the fault. */
  fault: string;
  /** One sentence: who did what, where. */
  summary: string;
  /** What the fault means, and which field of which table to look at. */
  meaning: string;
  section?: string;
  steps: Step[];
}

/** Finds one IOMMU's faults among a kernel log's lines, which have lost their timestamps and syslog prefixes. */
export type LogDecoder = (lines: readonly string[]) => LoggedFault[];
