/** Power management (PCIe §7.5.2), MSI (§7.7.1) and MSI-X (§7.7.2). Offsets count from the capability's start. */
import { address, bit, bits, layout } from '../../core/layout.js';
import { register } from '../../core/register.js';
import { CAPABILITY_HEADER } from './header.js';
import { RO, RO_WORD, RW1C, WORD } from './rules.js';

export const PM = {
  Header: CAPABILITY_HEADER,
  Capabilities: register(
    0x02,
    { Version: bits(2, 0).with({ reset: 3 }), D1: bit(9), D2: bit(10), PmeSupport: bits(15, 11) },
    RO_WORD,
  ),
  Control: register(0x04, {
    PowerState: bits(1, 0, { D0: 0, D1: 1, D2: 2, D3hot: 3 }),
    NoSoftReset: bit(3).with(RO),
    PmeEnable: bit(8),
    PmeStatus: bit(15).with(RW1C),
  }),
};

/** The form with a 64-bit address, which is the only one that our functions have. */
export const MSI = {
  Header: CAPABILITY_HEADER,
  Control: register(
    0x02,
    {
      Enable: bit(0),
      MultipleMessageCapable: bits(3, 1).with(RO),
      MultipleMessageEnable: bits(6, 4),
      Address64: bit(7).with({ ...RO, reset: 1 }),
      PerVectorMasking: bit(8).with(RO),
    },
    WORD,
  ),
  Address: register(0x04, { Value: address(31, 2) }),
  UpperAddress: register(0x08, { Value: bits(31, 0) }),
  Data: register(0x0c, { Value: bits(15, 0) }, WORD),
  /** These two exist with PerVectorMasking. */
  Mask: register(0x10, { Value: bits(31, 0) }),
  Pending: register(0x14, { Value: bits(31, 0) }, RO),
};

const LOCATION = { Bir: bits(2, 0), Offset: address(31, 3) };

export const MSIX = {
  Header: CAPABILITY_HEADER,
  /** TableSize is one less than the number of vectors. */
  Control: register(0x02, { TableSize: bits(10, 0).with(RO), FunctionMask: bit(14), Enable: bit(15) }, WORD),
  Table: register(0x04, LOCATION, RO),
  Pba: register(0x08, LOCATION, RO),
};

/** One entry of an MSI-X table. */
export const MSIX_ENTRY = layout({
  Address: address(31, 2),
  UpperAddress: bits(63, 32),
  Data: bits(95, 64),
  Masked: bit(96),
});
