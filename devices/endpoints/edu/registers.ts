/** The registers of `edu`, which drivers written for QEMU's device of that name expect. */
import { MiB } from '../../core/bits.js';

export const EDU_IDS = { vendorId: 0x1234, deviceId: 0x11e8, revision: 0x10, classCode: 0x00ff00 } as const;
export const EDU_BAR_SIZE = MiB;
export const EDU_VERSION = 0x010000ed;

export const EDU = {
  identification: 0x00,
  liveness: 0x04,
  factorial: 0x08,
  status: 0x20,
  interruptStatus: 0x24,
  interruptRaise: 0x60,
  interruptAcknowledge: 0x64,
  dmaSource: 0x80,
  dmaDestination: 0x88,
  dmaCount: 0x90,
  dmaCommand: 0x98,
} as const;

export const EDU_STATUS = { computing: 0x01, interruptWhenDone: 0x80 } as const;
export const EDU_COMMAND = { run: 0x1, toMemory: 0x2, interruptWhenDone: 0x4 } as const;
export const EDU_INTERRUPT = { factorial: 0x1, dma: 0x100 } as const;

/** One side of every transfer lies in the device's own buffer. */
export const EDU_BUFFER = { address: 0x40000, size: 4096 } as const;
