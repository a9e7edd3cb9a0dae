/** From a PASID to its entry, through the directory (VT-d 4.1, §3.4.3). */
import type { Descriptor } from '../../common/descriptor.js';
import { PASID_DIRECTORY_ENTRY as DIRECTORY, PASID_ENTRY as ENTRY, PASIDS_PER_TABLE } from '../layouts/tables.js';
import { NO_DOMAIN } from './caches.js';
import { firstTrue, isCacheable, readEntry, secondStageShape, supportsWidth, type EntryKind } from './entries.js';
import { FIRST_STAGE_LEVELS } from './paging.js';
import { fault, type Environment, type Fault, type Found, type Regime } from './types.js';

const DIRECTORY_KIND: EntryKind = {
  name: 'PASID directory entry',
  layout: DIRECTORY,
  pointer: 'PASIDDIRPTR',
  family: 'SPD',
  reserved: (words, { addressLimit }) => ({ SMPTBLPTR: DIRECTORY.SMPTBLPTR.get(words) >= addressLimit }),
};

/** AW is never taken as reserved: Linux fills it in even on a unit with a first stage alone. */
const ENTRY_KIND: EntryKind = {
  name: 'PASID entry',
  layout: ENTRY,
  pointer: 'SMPTBLPTR',
  family: 'SPT',
  reserved: (words, features) => ({
    SSADE: ENTRY.SSADE.isSet(words) && !features.dirtyTracking,
    SSPTPTR: ENTRY.SSPTPTR.get(words) >= (features.secondStage ? features.addressLimit : 1),
    DID: ENTRY.DID.get(words) >= features.domainIds,
    PWSNP: ENTRY.PWSNP.isSet(words) && !features.coherent,
    PGSNP: ENTRY.PGSNP.isSet(words) && !features.snoopControl,
    SRE: ENTRY.SRE.isSet(words) && !features.supervisor,
    FSPM: ENTRY.FSPM.isSet(words) && !features.firstStage,
    WPE: ENTRY.WPE.isSet(words) && !features.firstStage,
    EAFE: ENTRY.EAFE.isSet(words) && !features.extendedAccessed,
    FSPTPTR: ENTRY.FSPTPTR.get(words) >= (features.firstStage ? features.addressLimit : 1),
  }),
};

export function findRegime(environment: Environment, sid: number, directory: number, pasid: number): Found<Regime> {
  return environment.caches.pasid.lookup(pasid, sid) ?? loadRegime(environment, sid, directory, pasid);
}

export function loadRegime(environment: Environment, sid: number, directory: number, pasid: number): Found<Regime> {
  const provenance: Descriptor[] = [];
  const value = readRegime(environment, directory, pasid, provenance);
  if (!isCacheable(environment.features, value)) return { value, provenance };
  return environment.caches.pasid.fill(pasid, sid, 1, value, provenance, regimeMarks(value));
}

export function regimeMarks(value: Regime | Fault): { did: number } {
  return { did: value.kind === 'fault' ? NO_DOMAIN : value.did };
}

function readRegime(
  environment: Environment,
  directory: number,
  pasid: number,
  provenance: Descriptor[],
): Regime | Fault {
  const slot = directory + Math.floor(pasid / PASIDS_PER_TABLE) * DIRECTORY.bytes;
  const pointer = readEntry(environment, DIRECTORY_KIND, slot, provenance);
  if (pointer.kind === 'fault') return pointer;
  const address = DIRECTORY.SMPTBLPTR.get(pointer.words) + (pasid % PASIDS_PER_TABLE) * ENTRY.bytes;
  const entry = readEntry(environment, ENTRY_KIND, address, provenance, pointer.fpd);
  if (entry.kind === 'fault') return entry;

  const { features, caches } = environment;
  const { words, fpd } = entry;
  const type = ENTRY.PGTT.nameOf(ENTRY.PGTT.get(words));
  if (!type || !features[type]) return fault('SPT.4', 'PGTT', fpd);
  const hasFirst = type === 'firstStage' || type === 'nested';
  const hasSecond = type === 'secondStage' || type === 'nested';
  const aw = ENTRY.AW.get(words);
  const mode = ENTRY.FSPM.get(words);
  const invalid = firstTrue({
    AW: hasSecond && !supportsWidth(features, aw),
    FSPM: hasFirst && mode > Number(features.fiveLevelFirstStage),
  });
  if (invalid) return fault('SPT.4', invalid, fpd);

  const did = ENTRY.DID.get(words);
  const snoops = ENTRY.PWSNP.isSet(words);
  const first = hasFirst
    ? {
        tag: caches.firstStageTlb.tag({ did, pasid }),
        root: ENTRY.FSPTPTR.get(words),
        levels: FIRST_STAGE_LEVELS[4 + mode],
        writeProtect: ENTRY.WPE.isSet(words),
        extendedAccessed: ENTRY.EAFE.isSet(words),
        snoops,
      }
    : undefined;
  const second = hasSecond
    ? {
        did,
        root: ENTRY.SSPTPTR.get(words),
        ...secondStageShape(aw),
        legacy: false,
        setsFlags: ENTRY.SSADE.isSet(words),
        snoops,
      }
    : undefined;
  return { kind: 'regime', type, did, first, second, supervisor: ENTRY.SRE.isSet(words), fpd };
}
