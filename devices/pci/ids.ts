/** The IDs of the fabric's own functions, under the vendor ID that emulators use for what no one sells. */
export const FABRIC_VENDOR = 0x1234;

export const FABRIC_DEVICE = {
  hostBridge: 0x1b00,
  rootPort: 0x1b01,
  upstreamPort: 0x1b02,
  downstreamPort: 0x1b03,
  expressToPci: 0x1b04,
} as const;
