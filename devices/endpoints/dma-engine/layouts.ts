/** The registers and descriptors of dma-engine, as docs/dma-engine.md describes them. */
import { address, bit, bits } from '../../core/layout.js';
import { register } from '../../core/register.js';

/** "DMAE" in memory order. */
export const MAGIC = 0x45414d44;
export const CHANNELS = 4;
/** The function's own registers take the first such block, and channel n takes block n + 1. */
export const BLOCK_SIZE = 0x100;
export const REGISTERS_SIZE = 0x1000;
export const DESCRIPTOR_SIZE = 64;

export function channelOffset(channel: number): number {
  return (channel + 1) * BLOCK_SIZE;
}

const RO = { access: 'ro' } as const;
const WO = { access: 'wo' } as const;
const WORD = { VALUE: bits(31, 0) };
/** In two fields, because a number cannot hold all 64 bits. */
const ADDRESS = { OFFSET: bits(11, 0), PAGE: bits(63, 12) };

/** Registers that count, by the names of the model's counters. */
export const COUNTER_REGISTERS = {
  'atc.hits': register(0x40, WORD, RO),
  'ats.requests': register(0x44, WORD, RO),
  'ats.invalidations': register(0x48, WORD, RO),
  'pri.requests': register(0x4c, WORD, RO),
  'pri.responses': register(0x50, WORD, RO),
};

export const FUNCTION = {
  ID: register(0x00, { MAGIC: bits(31, 0).with({ reset: MAGIC }) }, RO),
  FEATURES: register(
    0x04,
    {
      VERSION: bits(7, 0).with({ reset: 1 }),
      CHANNELS: bits(15, 8).with({ reset: CHANNELS }),
      PASID_BITS: bits(20, 16),
      PCI: bit(24),
      ATS: bit(25),
      PRI: bit(26),
    },
    RO,
  ),
  NUMBER: register(0x08, WORD, RO),
  SCRATCH: register(0x0c, WORD),
  CONTROL: register(0x10, { RESET: bit(0), FLUSH_ATC: bit(1) }, WO),
  INTERRUPTS: register(0x14, { CHANNELS: bits(CHANNELS - 1, 0) }, { access: 'w1c' }),
  ATC_STATE: register(0x18, { ENTRIES: bits(15, 0), ACTIVE: bit(16), REFUSED: bit(17) }, RO),
  MISBEHAVE: register(0x1c, { IGNORE_INVALIDATIONS: bit(0) }),
  STRAY_ADDRESS: register(0x20, ADDRESS),
  STRAY_DATA: register(0x28, WORD),
  STRAY: register(0x2c, {
    GO: bit(0).with(WO),
    TRANSLATED: bit(1),
    STATE: bits(5, 4, { idle: 0, waiting: 1, done: 2, faulted: 3 }).with(RO),
    DELAY: bits(31, 8),
  }),
  ...COUNTER_REGISTERS,
};

/** The half of a descriptor that software writes. A channel's first registers have the same layout. */
export const REQUEST = {
  OPERATION: register(0x00, {
    OPCODE: bits(7, 0, { nop: 1, copy: 2, fill: 3, checksum: 4, translate: 5, stopPasid: 6 }),
    INTERRUPT: bit(8),
    UNTRANSLATED: bit(9),
    FORGE_TRANSLATED: bit(10),
    FOR_WRITE: bit(11),
    GROUP: bits(15, 12),
    DELAY: bits(31, 16),
  }),
  ATTRIBUTES: register(0x04, { PASID: bits(19, 0), EXECUTE: bit(29), PRIVILEGED: bit(30), HAS_PASID: bit(31) }),
  SOURCE: register(0x08, ADDRESS),
  DESTINATION: register(0x10, ADDRESS),
  LENGTH: register(0x18, WORD),
  PATTERN: register(0x1c, WORD),
};

/** The half that the engine writes. */
export const RESULT = {
  STATUS: register(
    0x20,
    {
      CODE: bits(7, 0, {
        none: 0,
        done: 1,
        invalid: 2,
        notEnabled: 3,
        fault: 4,
        noTranslation: 5,
        pageInvalid: 6,
        pageFailure: 7,
        pageLoop: 8,
        aborted: 9,
      }),
      CAUSE: bits(11, 8, { iommu: 1, 'bus-master': 2, blocked: 3, 'no-target': 4 }),
      WRITE: bit(12),
    },
    RO,
  ),
  BYTES_DONE: register(0x24, WORD, RO),
  FAULT_ADDRESS: register(0x28, ADDRESS, RO),
  OUTPUT: register(0x30, { VALUE: bits(63, 0) }, RO),
};

export const CHANNEL = {
  ...REQUEST,
  ...RESULT,
  COMMAND: register(0x40, { START: bit(0), ABORT: bit(1) }, WO),
  STATE: register(
    0x44,
    {
      BUSY: bit(0),
      WAITING: bits(2, 1, { nothing: 0, dma: 1, pages: 2 }),
      RING_ERROR: bits(5, 4, { none: 0, fetch: 1, writeBack: 2 }),
    },
    RO,
  ),
  RING_BASE: register(0x48, { OFFSET: address(11, 6), PAGE: bits(63, 12) }),
  RING_ATTRIBUTES: register(0x50, { PASID: bits(19, 0), PRIVILEGED: bit(30), HAS_PASID: bit(31) }),
  RING_CONTROL: register(0x54, { LOG2SIZE: bits(3, 0), ENABLE: bit(31) }),
  RING_TAIL: register(0x58, { INDEX: bits(14, 0) }),
  RING_HEAD: register(0x5c, { INDEX: bits(14, 0) }, RO),
};

export type Opcode = keyof typeof REQUEST.OPERATION.OPCODE.values;
export type StatusCode = keyof typeof RESULT.STATUS.CODE.values;
