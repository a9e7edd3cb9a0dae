/** Finds the place in the code that a rule blames: a store, a command or a register write. */
import { type CpuObserver, NO_PLACE, type Place } from '../../devices/core/cpu-observer.js';
import type { RegisterFile } from '../../devices/core/register-file.js';
import type { AnyRegister } from '../../devices/core/register.js';
import type { Descriptor, Provenance } from '../common/descriptor.js';
import type { IommuContext } from '../common/iommu.js';
import type { Blame } from './places.js';
import { TableStores } from './table-stores.js';

const ONE_WORD = new Uint32Array(1);

export class Culprits {
  /** The address of the queued command that is being carried out. The model sets it, and clears it afterwards. */
  command: number | undefined = undefined;
  private readonly cpu: CpuObserver;
  private tables: TableStores | undefined = undefined;

  constructor(
    private readonly context: Pick<IommuContext, 'memory' | 'sanitizer'>,
    private readonly registers?: RegisterFile,
  ) {
    this.cpu = context.memory.cpu;
  }

  /** The code behind the command or the register write that is being served. */
  get served(): Place {
    const { cpu, command } = this;
    if (!this.context.sanitizer.namesPlaces) return NO_PLACE;
    if (command === undefined) return cpu.access?.place ?? NO_PLACE;
    // A store to a queue that nobody watches has no callers. The doorbell has the same ones, if one CPU did both.
    const rang = !cpu.read(command, ONE_WORD) && cpu.access?.cpu === cpu.line(command)?.store?.cpu;
    return (rang ? cpu.access?.place : undefined) ?? cpu.placeOf(command);
  }

  /** For a rule that blames nothing itself. A device's request is not the doing of the write that started it. */
  byDefault(servesDevice: boolean): Blame {
    const place = servesDevice ? NO_PLACE : this.served;
    if (place !== NO_PLACE) return { role: this.command === undefined ? 'the register write' : 'the command', place };
    const last = this.registers?.placeOf() ?? NO_PLACE;
    return { role: "the last write to any of the IOMMU's registers", place: last, circumstantial: true };
  }

  /** The last write to a register, for what is found some time after it. */
  write(register: AnyRegister): Blame {
    const role = `the last write to ${this.registers?.nameOf(register)}`;
    return { role, place: this.registers?.placeOf(register) ?? NO_PLACE, circumstantial: true };
  }

  /** The last store to a descriptor, or to that word of it which holds `bit`. */
  store({ name, address }: Pick<Descriptor, 'name' | 'address'>, bit = 0): Blame {
    return { role: `the store that wrote the ${name} descriptor`, place: this.cpu.placeOf(address + 4 * (bit >> 5)) };
  }

  /** The stores by which a descriptor has come to read `now`. If it was cleared on the way, that store comes first. */
  change({ address, words }: Descriptor, now: Uint32Array): Blame[] {
    const changed = [...words.keys()].filter((word) => words[word] !== now[word]);
    const stores = changed.map((word) => this.cpu.placeOf(address + 4 * word));
    const cleared = this.tables?.clearedAt(address) ?? NO_PLACE;
    const role = 'the store that changed the descriptor';
    if (cleared === NO_PLACE || stores.includes(cleared)) return stores.slice(0, 1).map((place) => ({ role, place }));
    return [
      { role: 'the store that cleared the descriptor', place: cleared },
      { role: 'the last store to it', place: stores[0] },
    ];
  }

  /** Call it for descriptors that a rule may blame a later store to. */
  follow(provenance: Provenance): void {
    if (this.context.sanitizer.namesPlaces) (this.tables ??= new TableStores(this.cpu)).follow(provenance);
  }
}
