/** One function's configuration space, through ECAM. */
import type { Field } from '../../../devices/core/layout.js';
import type { AnyRegister } from '../../../devices/core/register.js';
import {
  CAPABILITY_HEADER,
  CAPABILITY_ID,
  CONFIG_SIZE,
  EXTENDED_CONFIG_SIZE,
  EXTENDED_HEADER,
  EXTENDED_ID,
  HEADER,
} from '../../../devices/pci/registers/index.js';
import { RegisterWindow, type HostBus } from '../bus.js';

export type CapabilityName = keyof typeof CAPABILITY_ID | keyof typeof EXTENDED_ID;

type FieldName<R extends AnyRegister> = { [Name in keyof R]: R[Name] extends Field ? Name : never }[keyof R] & string;

/** The header or a capability. */
export class ConfigBlock extends RegisterWindow {
  /** @param offset Within the function's configuration space. */
  constructor(
    bus: HostBus,
    functionBase: number,
    readonly offset: number,
  ) {
    super(bus, functionBase + offset);
  }

  get<R extends AnyRegister>(register: R, name: FieldName<R>): number {
    return register.fields[name].of(this.read(register));
  }

  /** Changes some fields of a register that has no write-1-to-clear bits. */
  update<R extends AnyRegister>(register: R, values: Partial<Record<FieldName<R>, number | boolean>>): void {
    const words = [this.read(register)];
    for (const [name, value] of Object.entries(values)) register.fields[name].set(words, Number(value));
    this.write(register, words[0]);
  }
}

/** No list of capabilities is longer, unless it is a loop. */
const MAX_CAPABILITIES = EXTENDED_CONFIG_SIZE / 8;

export function findCapabilities(header: ConfigBlock): Partial<Record<CapabilityName, ConfigBlock>> {
  const found: Partial<Record<CapabilityName, ConfigBlock>> = {};
  const follow = (
    first: number,
    list: typeof CAPABILITY_HEADER,
    ids: Partial<Record<CapabilityName, number>>,
  ): void => {
    for (let offset = first, count = 0; offset !== 0 && count < MAX_CAPABILITIES; count++) {
      const block = new ConfigBlock(header.bus, header.base, offset & ~3);
      const value = block.read(list);
      const name = (Object.keys(ids) as CapabilityName[]).find((each) => ids[each] === list.Id.of(value));
      if (name) found[name] ??= block;
      offset = list.Next.of(value);
    }
  };
  if (header.get(HEADER.Status, 'CapabilitiesList')) {
    follow(header.read(HEADER.CapabilitiesPointer), CAPABILITY_HEADER, CAPABILITY_ID);
  }
  if (found.express) follow(CONFIG_SIZE, EXTENDED_HEADER, EXTENDED_ID);
  return found;
}
