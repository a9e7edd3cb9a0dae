import type { Subject } from 'rxjs';
import type { Cpu } from './cpu.js';
import type { HostDevice } from './device.js';
import type { InterruptController } from './interrupts.js';
import type { Fault } from './iommu/faults.js';
import type { HostMemory } from './memory.js';

/** `leaving` comes once the device's driver is unbound, while it is still in its group; `left` when it is gone. */
export interface DeviceEvent {
  readonly kind: 'added' | 'leaving' | 'left';
  readonly device: HostDevice;
}

/** What all parts of one host stack share. */
export interface Services {
  readonly cpu: Cpu;
  readonly memory: HostMemory;
  readonly interrupts: InterruptController;
  readonly faults: Subject<Fault>;
  readonly deviceEvents: Subject<DeviceEvent>;
}
