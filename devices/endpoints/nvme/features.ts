/** Get Features and Set Features (§5.21). None can be saved, and only the write cache changes what the model does. */
import { TEMPERATURE } from './identify.js';
import { CommandError, FEATURES, refuseIf } from './layouts.js';
import type { Session } from './session.js';

type Feature = keyof typeof FEATURES.FID.values;

const UNDER_TEMPERATURE = 1 << 20;

/** `selector` is the part of dword 11 that chooses among several values of one feature; `mask` is the value. */
const RULES: Record<Exclude<Feature, 'queues'>, { mask: number; selector?: number; initial?: number }> = {
  arbitration: { mask: 0xffffff07 },
  power: { mask: 0xe0 },
  temperature: { mask: 0xffff, selector: UNDER_TEMPERATURE, initial: TEMPERATURE.warning },
  errorRecovery: { mask: 0xffff },
  writeCache: { mask: 1, initial: 1 },
  coalescing: { mask: 0xffff },
  vector: { mask: 0x1ffff, selector: 0xffff },
  atomicity: { mask: 1 },
  events: { mask: 0xff },
};

const keyOf = (feature: Feature, selector = 0): number => selector * 256 + FEATURES.FID.values[feature];

export function ioQueueCount({ subsystem, controllerId }: Session): number {
  return subsystem.resourcesOf(controllerId, 'queue') - 1;
}

export function writeCacheEnabled(session: Session): boolean {
  return session.features.get(keyOf('writeCache')) !== 0;
}

/** Returns dword 0 of the completion. */
export function accessFeature(session: Session, command: Uint32Array, set: boolean): number {
  const feature = FEATURES.FID.nameOf(FEATURES.FID.get(command));
  const value = FEATURES.Value.get(command);
  if (feature === undefined) throw new CommandError('invalidField');
  refuseIf(set && FEATURES.SV.isSet(command), 'notSaveable');

  if (feature === 'queues') {
    refuseIf(set && session.queues.completion.size > 1, 'commandSequenceError');
    refuseIf(set && ((value & 0xffff) === 0xffff || value >>> 16 === 0xffff), 'invalidField');
    // The controller grants all that it has, whatever is asked for. Both counts start at 0.
    return (ioQueueCount(session) - 1) * 0x10001;
  }
  const { mask, selector = 0, initial = 0 } = RULES[feature];
  const selected = value & selector;
  refuseIf(feature === 'vector' && selected >= session.vectors, 'invalidField');
  refuseIf(set && feature === 'power' && (value & 0x1f) !== 0, 'invalidField');
  if (!set) return session.features.get(keyOf(feature, selected)) ?? (selected === 0 ? initial : selected & mask);
  session.features.set(keyOf(feature, selected), (value & mask) >>> 0);
  return 0;
}
