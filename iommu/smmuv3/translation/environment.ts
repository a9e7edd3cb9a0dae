/** All that the translation knows of the SMMU around it. */
import type { TableReader } from '../../common/descriptor.js';
import type { Features } from '../properties.js';
import type { Caches } from './caches.js';

export interface StreamTable {
  readonly address: number;
  /** StreamIDs from here up are out of range. */
  readonly entries: number;
  /** The StreamID bits that index a level 2 table; undefined for a linear table. */
  readonly split: number | undefined;
}

/** The registers that govern translation, as they were at the last write of CR0 or GBPA. */
export interface Controls {
  /** Undefined while CR0.SMMUEN is clear. */
  streamTable: StreamTable | undefined;
  abortsWhenDisabled: boolean;
  checksTranslated: boolean;
  recordsBadStreamId: boolean;
  e2h: boolean;
}

export interface Environment {
  readonly features: Features;
  readonly controls: Readonly<Controls>;
  readonly caches: Caches;
  readonly reader: TableReader;
}
