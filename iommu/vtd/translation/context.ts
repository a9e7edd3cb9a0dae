/** From a requester ID to its context entry (VT-d 4.1, §3.4.2 and §3.4.3). */
import type { Descriptor } from '../../common/descriptor.js';
import {
  CONTEXT_ENTRY as LEGACY,
  pasidLimit,
  ROOT_ENTRY,
  SCALABLE_CONTEXT_ENTRY as SCALABLE,
  SCALABLE_ROOT_HALF,
} from '../layouts/tables.js';
import { firstTrue, isCacheable, readEntry, secondStageShape, supportsWidth, type EntryKind } from './entries.js';
import { fault, type DeviceContext, type Environment, type Fault, type Found } from './types.js';

const LEGACY_ROOT: EntryKind = {
  name: 'root entry',
  layout: ROOT_ENTRY,
  pointer: 'RTADDR.RTA',
  family: 'LRT',
  reserved: (words, { addressLimit }) => ({ CTP: ROOT_ENTRY.CTP.get(words) >= addressLimit }),
};

const SCALABLE_ROOT: EntryKind = { ...LEGACY_ROOT, layout: SCALABLE_ROOT_HALF, family: 'SRT' };

const LEGACY_CONTEXT: EntryKind = {
  name: 'context entry',
  layout: LEGACY,
  pointer: 'CTP',
  family: 'LCT',
  reserved: (words, { addressLimit, domainIds }) => ({
    SSPTPTR: LEGACY.TT.get(words) !== LEGACY.TT.values.passThrough && LEGACY.SSPTPTR.get(words) >= addressLimit,
    DID: LEGACY.DID.get(words) >= domainIds,
  }),
};

const SCALABLE_CONTEXT: EntryKind = {
  name: 'context entry',
  layout: SCALABLE,
  pointer: 'CTP',
  family: 'SCT',
  reserved: (words, features) => ({
    DTE: SCALABLE.DTE.isSet(words) && !features.ats,
    PASIDE: SCALABLE.PASIDE.isSet(words) && features.pasidBits === 0,
    PRE: SCALABLE.PRE.isSet(words) && !features.pri,
    PASIDDIRPTR: SCALABLE.PASIDDIRPTR.get(words) >= features.addressLimit,
    RID_PASID: SCALABLE.RID_PASID.isSet(words) && !features.ridPasid,
    RID_PRIV: SCALABLE.RID_PRIV.isSet(words) && !(features.ridPasid && features.supervisor),
  }),
};

export function findContext(
  environment: Environment,
  rootTable: number,
  scalable: boolean,
  sid: number,
): Found<DeviceContext> {
  return environment.caches.context.lookup(0, sid) ?? loadContext(environment, rootTable, scalable, sid);
}

export function loadContext(
  environment: Environment,
  rootTable: number,
  scalable: boolean,
  sid: number,
): Found<DeviceContext> {
  const provenance: Descriptor[] = [];
  const rootEntry = rootTable + (sid >> 8) * ROOT_ENTRY.bytes;
  const value = (scalable ? readScalable : readLegacy)(environment, rootEntry, sid & 0xff, provenance);
  if (!isCacheable(environment.features, value)) return { value, provenance };
  return environment.caches.context.fill(0, sid, 1, value, provenance, contextMarks(value));
}

/** Caching mode keeps a faulty entry under domain ID 0 (§6.2.2). */
export function contextMarks(value: DeviceContext | Fault): { did: number } {
  return { did: value.kind === 'fault' ? 0 : (value.regime?.did ?? 0) };
}

function readLegacy(
  environment: Environment,
  rootEntry: number,
  devfn: number,
  provenance: Descriptor[],
): DeviceContext | Fault {
  const root = readEntry(environment, LEGACY_ROOT, rootEntry, provenance);
  if (root.kind === 'fault') return root;
  const address = ROOT_ENTRY.CTP.get(root.words) + devfn * LEGACY.bytes;
  const entry = readEntry(environment, LEGACY_CONTEXT, address, provenance);
  if (entry.kind === 'fault') return entry;

  const { features } = environment;
  const { words, fpd } = entry;
  const type = LEGACY.TT.nameOf(LEGACY.TT.get(words));
  const aw = LEGACY.AW.get(words);
  const invalid = firstTrue({
    AW: !supportsWidth(features, aw),
    TT: !type || !{ untranslatedOnly: true, deviceTlb: features.ats, passThrough: features.passThrough }[type],
  });
  if (invalid) return fault('LCT.4', invalid, fpd);

  const did = LEGACY.DID.get(words);
  const second =
    type === 'passThrough'
      ? undefined
      : { did, root: LEGACY.SSPTPTR.get(words), ...secondStageShape(aw), legacy: true, setsFlags: false, snoops: true };
  return {
    kind: 'context',
    fpd,
    deviceTlb: type === 'deviceTlb',
    pageRequests: false,
    pasids: false,
    regime: {
      kind: 'regime',
      type: second ? 'secondStage' : 'passThrough',
      did,
      first: undefined,
      second,
      supervisor: false,
      fpd,
    },
    directory: 0,
    pasidLimit: 0,
    ridPasid: 0,
    ridPrivileged: false,
  };
}

function readScalable(
  environment: Environment,
  rootEntry: number,
  devfn: number,
  provenance: Descriptor[],
): DeviceContext | Fault {
  const root = readEntry(environment, SCALABLE_ROOT, rootEntry + (devfn >> 7) * SCALABLE_ROOT_HALF.bytes, provenance);
  if (root.kind === 'fault') return root;
  const address = SCALABLE_ROOT_HALF.CTP.get(root.words) + (devfn & 0x7f) * SCALABLE.bytes;
  const entry = readEntry(environment, SCALABLE_CONTEXT, address, provenance);
  if (entry.kind === 'fault') return entry;

  const { words, fpd } = entry;
  const context: DeviceContext = {
    kind: 'context',
    fpd,
    deviceTlb: SCALABLE.DTE.isSet(words),
    pageRequests: SCALABLE.PRE.isSet(words),
    pasids: SCALABLE.PASIDE.isSet(words),
    regime: undefined,
    directory: SCALABLE.PASIDDIRPTR.get(words),
    pasidLimit: pasidLimit(SCALABLE.PDTS.get(words)),
    ridPasid: SCALABLE.RID_PASID.get(words),
    ridPrivileged: SCALABLE.RID_PRIV.isSet(words),
  };
  const invalid = firstTrue({
    PRE: context.pageRequests && !context.deviceTlb,
    RID_PASID: context.ridPasid >= context.pasidLimit,
  });
  return invalid ? fault('SCT.4', invalid, fpd) : context;
}
