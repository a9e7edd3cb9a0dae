/** What the steps of a translation find, which is also what the caches hold. */
import type { Provenance, TableReader } from '../../common/descriptor.js';
import type { Level } from '../../common/walk.js';
import type { Counts } from '../counters.js';
import { CONDITIONS, type Condition, type ConditionCode } from '../layouts/faults.js';
import type { Features } from '../properties.js';
import type { Caches } from './caches.js';

/** What every step works with. */
export interface Environment {
  readonly features: Features;
  readonly reader: TableReader;
  readonly caches: Caches;
  readonly counts: Counts;
  /** Where a flag must be set in memory, a dry run acts as if it had been, and a prefetch gives up. */
  readonly flags: 'set' | 'pretend' | 'decline';
  readonly onNestedAccess?: (nested: NestedAccess) => void;
}

/** A nested walk turns to the second stage: to find a first-stage entry, to set a flag in it, or with its output. */
export interface NestedAccess {
  readonly purpose: 'table' | 'flags' | 'output';
  readonly page: number;
  /** The name of that entry. */
  readonly entry: string;
}

export interface Fault {
  readonly kind: 'fault';
  readonly condition: Condition;
  /** The field that decided: of the last descriptor that was read, unless it says otherwise. */
  readonly field: string;
  /** Whether the entries that this step read have FPD set. */
  readonly fpd: boolean;
}

export function fault(code: ConditionCode, field: string, fpd = false): Fault {
  return { kind: 'fault', condition: CONDITIONS[code], field, fpd };
}

/** The result of one step, from a cache or fresh from memory. */
export interface Found<Value> {
  readonly value: Value | Fault;
  readonly provenance: Provenance;
}

export interface SecondStageTable {
  readonly did: number;
  readonly root: number;
  readonly levels: readonly Level[];
  /** The first input page that is too wide. */
  readonly pageLimit: number;
  /** Decides the fault codes. */
  readonly legacy: boolean;
  readonly setsFlags: boolean;
  readonly snoops: boolean;
}

export interface FirstStageTable {
  /** The domain ID and the PASID, as the caches pack them. */
  readonly tag: number;
  readonly root: number;
  readonly levels: readonly Level[];
  readonly writeProtect: boolean;
  readonly extendedAccessed: boolean;
  readonly snoops: boolean;
}

/** How addresses are translated: what a PASID entry says, or a legacy context entry. */
export interface Regime {
  readonly kind: 'regime';
  readonly type: 'firstStage' | 'secondStage' | 'nested' | 'passThrough';
  readonly did: number;
  readonly first: FirstStageTable | undefined;
  readonly second: SecondStageTable | undefined;
  readonly supervisor: boolean;
  readonly fpd: boolean;
}

export interface DeviceContext {
  readonly kind: 'context';
  readonly fpd: boolean;
  readonly deviceTlb: boolean;
  readonly pageRequests: boolean;
  readonly pasids: boolean;
  /** Only a legacy entry has one, and it has none of the fields below. */
  readonly regime: Regime | undefined;
  readonly directory: number;
  readonly pasidLimit: number;
  readonly ridPasid: number;
  readonly ridPrivileged: boolean;
}

/** A naturally aligned range of pages, with the permissions of all the entries on its way. */
export interface Leaf {
  readonly kind: 'leaf';
  readonly input: number;
  readonly output: number;
  readonly pages: number;
  /** From the second stage. One that is not present is a mapping with neither. */
  readonly read: boolean;
  readonly write: boolean;
  /** From the first stage, which a supervisor may be allowed to override. */
  readonly writable: boolean;
  readonly user: boolean;
  /** A write has a dirty flag to set, so it must walk again. */
  readonly clean: boolean;
}

export function outputPage(leaf: Leaf, page: number): number {
  return leaf.output + (page - leaf.input);
}
