/** All that differs between SoCs. A further SoC of this generation is one more entry here, and a board file. */
import { address, bit, bits } from '../../../devices/core/layout.js';
import { choice } from '../../../devices/core/properties.js';
import { register, type AnyRegister, type RegisterBlock, type RegisterField } from '../../../devices/core/register.js';
import { MEDIATEK_HIGH_BITS, ShortFormat } from '../../short-descriptor/format.js';
import {
  COMMON_REGISTERS,
  control,
  invalidationSelect,
  PORTS,
  type Control,
  type InvalidationSelect,
  type ProtectAddress,
} from './registers.js';

/** How a larb is told about one of its ports. */
export interface PortControl {
  readonly name: string;
  readonly register: AnyRegister;
  /** Sends the port through the M4U. */
  readonly enable: RegisterField;
  /** Each holds IOVA[33:32] for the port. The model reads the first. */
  readonly regions: readonly RegisterField[];
}

export interface Soc {
  readonly name: string;
  readonly format: ShortFormat;
  readonly registers: RegisterBlock & {
    readonly INV_SEL: InvalidationSelect;
    readonly CTRL: Control;
    readonly IVRP_PADDR: ProtectAddress;
  };
  readonly hasFourGigabyteMode: boolean;
  /** The larbs on each input of smi-common, by sub-input. */
  readonly inputs: readonly (readonly (number | undefined)[])[];
  readonly subInputs: number;
  readonly commonClocks: readonly string[];
  readonly larbRegisters: RegisterBlock;
  readonly ports: readonly PortControl[];
}

type Larb = Pick<Soc, 'larbRegisters' | 'ports'>;

const PORT_NUMBERS = Array.from({ length: PORTS }, (_, port) => port);

function bitForEachPort(offset: number): Larb {
  const MMU_EN = register(offset, Object.fromEntries(PORT_NUMBERS.map((port) => [`port${port}`, bit(port)])));
  const ports = Object.values(MMU_EN.fields).map((enable) => ({
    name: 'MMU_EN',
    register: MMU_EN,
    enable,
    regions: [],
  }));
  return { larbRegisters: { MMU_EN }, ports };
}

function wordForEachPort(offset: number): Larb {
  const fields = { enable: bit(0), bank0: bits(9, 8), bank1: bits(11, 10), bank2: bits(13, 12), bank3: bits(15, 14) };
  const words = PORT_NUMBERS.map((port) => register(offset + 4 * port, fields));
  return {
    larbRegisters: Object.fromEntries(words.map((word, port) => [`NONSEC_CON${port}`, word])),
    ports: words.map((word, port) => ({
      name: `NONSEC_CON${port}`,
      register: word,
      enable: word.enable,
      regions: [word.bank0, word.bank1, word.bank2, word.bank3],
    })),
  };
}

export const SOCS = {
  mt8173: {
    name: 'mt8173',
    format: new ShortFormat(32, MEDIATEK_HIGH_BITS.slice(0, 1)),
    registers: {
      ...COMMON_REGISTERS,
      INV_SEL: invalidationSelect(0x038),
      CTRL: control(5),
      IVRP_PADDR: register(0x114, { low: address(30, 0, 1), high: address(31, 31, 32) }),
    },
    hasFourGigabyteMode: true,
    inputs: [[0], [1], [2], [3], [4], [5]],
    subInputs: 1,
    commonClocks: ['apb', 'smi'],
    ...bitForEachPort(0xf00),
  },
  mt8192: {
    name: 'mt8192',
    format: new ShortFormat(34, MEDIATEK_HIGH_BITS),
    registers: {
      ...COMMON_REGISTERS,
      INV_SEL: invalidationSelect(0x02c),
      CTRL: control(4),
      IVRP_PADDR: register(0x114, { low: address(31, 3), high: address(2, 0, 32) }),
    },
    hasFourGigabyteMode: false,
    inputs: [[0], [1], [4, 5], [7], [2], [9, 11, 19, 20], [undefined, 14, 16], [undefined, 13, 18, 17]],
    subInputs: 4,
    commonClocks: ['apb', 'smi', 'gals0', 'gals1'],
    ...wordForEachPort(0x380),
  },
} satisfies Record<string, Soc>;

export type SocName = keyof typeof SOCS;

export const socName = choice(...(Object.keys(SOCS) as SocName[])).describe('the chip that this is a part of');
