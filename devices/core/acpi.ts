/** Little-endian pieces, and the header that makes them an ACPI table (ACPI 6.5, §5.2.6). */

export interface AcpiTable {
  /** Its signature. */
  readonly name: string;
  readonly bytes: Uint8Array;
}

export type Bytes = readonly number[];

const HEADER_BYTES = 36;
const CHECKSUM = 9;

export function integer(value: number, bytes: number): Bytes {
  return Array.from({ length: bytes }, (_, index) => Math.floor(value / 256 ** index) % 256);
}

export function ascii(text: string): Bytes {
  return [...Buffer.from(text, 'latin1')];
}

export function table(name: string, revision: number, body: Bytes): AcpiTable {
  const bytes = Uint8Array.from(
    [
      ascii(name),
      integer(HEADER_BYTES + body.length, 4),
      [revision, 0],
      ascii('IOMMUL'),
      ascii('IOMMULAB'),
      integer(1, 4),
      ascii('ILAB'),
      integer(1, 4),
      body,
    ].flat(),
  );
  bytes[CHECKSUM] = -bytes.reduce((sum, byte) => sum + byte, 0);
  return { name, bytes };
}
