/** Routing IDs: the bus in bits 15:8, the device in 7:3 and the function in 2:0. */

export function routingId(bus: number, devfn: number): number {
  return (bus << 8) | devfn;
}

/** `01.0` */
export function formatDevfn(devfn: number): string {
  return `${((devfn >> 3) & 31).toString(16).padStart(2, '0')}.${devfn & 7}`;
}

/** `00:01.0` */
export function formatBdf(rid: number): string {
  return `${(rid >> 8).toString(16).padStart(2, '0')}:${formatDevfn(rid)}`;
}

/** Takes `1f.2`, `0x1f.2` or `1f`. */
export function parseDevfn(text: string): number | undefined {
  const match = /^(?:0x)?([01]?[\da-f])(?:\.([0-7]))?$/i.exec(text);
  return match ? (parseInt(match[1], 16) << 3) | Number(match[2] ?? 0) : undefined;
}

export function parseBdf(text: string): number | undefined {
  const match = /^([\da-f]{1,2}):(.+\..)$/i.exec(text);
  const devfn = match ? parseDevfn(match[2]) : undefined;
  return match && devfn !== undefined ? routingId(parseInt(match[1], 16), devfn) : undefined;
}
