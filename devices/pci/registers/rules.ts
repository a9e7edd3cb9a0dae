/** The register attributes of the PCIe base specification (§7.4), as rules for fields. */
export const RO = { access: 'ro' } as const;
export const RW1C = { access: 'w1c' } as const;
export const RWS = { sticky: true } as const;
export const ROS = { access: 'ro', sticky: true } as const;
export const RW1CS = { access: 'w1c', sticky: true } as const;

export const BYTE = { bytes: 1 } as const;
export const WORD = { bytes: 2 } as const;
export const RO_BYTE = { ...BYTE, ...RO } as const;
export const RO_WORD = { ...WORD, ...RO } as const;
export const RW1C_WORD = { ...WORD, ...RW1C } as const;
