/** The VERSION message and its JSON capabilities. */
import { isDictionary } from '../machine/file/source.js';
import { LIMITS, Version, VfioUserError } from './wire.js';

const MAJOR = 0;
const MINOR = 2;
const MAX_JSON_BYTES = 4096;
const DEFAULT_TRANSFER = 1 << 20;

/** What we tell a peer about ourselves. */
export const CAPABILITIES = {
  max_msg_fds: LIMITS.fds,
  max_data_xfer_size: LIMITS.transfer,
  max_dma_maps: LIMITS.mappings,
  pgsizes: LIMITS.pageSize,
  write_multiple: true,
} as const;

export interface PeerVersion {
  /** The highest minor version that both sides know. */
  readonly minor: number;
  readonly capabilities: Record<string, unknown>;
  /** The most data for one message to or from this peer. */
  readonly maxTransfer: number;
  readonly maxFds: number;
  readonly twinSocket: boolean;
  /** Only QEMU proposes 0.0 with `migration`. */
  readonly isQemu: boolean;
}

function parseCapabilities(json: Buffer): Record<string, unknown> {
  if (json.length > MAX_JSON_BYTES) throw new VfioUserError('E2BIG', `version data exceeds ${MAX_JSON_BYTES} bytes`);
  const text = json.toString('utf8', 0, json.includes(0) ? json.indexOf(0) : json.length);
  let data: unknown;
  try {
    data = JSON.parse(text || '{}');
  } catch {
    throw new VfioUserError('EINVAL', 'version data is not JSON');
  }
  const capabilities = isDictionary(data) ? (data.capabilities ?? {}) : undefined;
  if (!isDictionary(capabilities)) throw new VfioUserError('EINVAL', 'capabilities are not a JSON object');
  return capabilities;
}

export function decodeVersion(payload: Buffer): PeerVersion {
  const { major, minor } = Version.decode(payload);
  if (major !== MAJOR) throw new VfioUserError('ENOTSUP', `protocol version ${major}.${minor} is not ${MAJOR}.x`);
  const capabilities = parseCapabilities(payload.subarray(Version.size));
  const count = (name: string, fallback: number, least: number): number => {
    const value = capabilities[name] ?? fallback;
    if (typeof value === 'number' && Number.isInteger(value) && value >= least) return value;
    throw new VfioUserError('EINVAL', `${name} is not a whole number of at least ${least}`);
  };
  return {
    minor: Math.min(minor, MINOR),
    capabilities,
    maxTransfer: Math.min(count('max_data_xfer_size', DEFAULT_TRANSFER, 1), LIMITS.transfer),
    maxFds: count('max_msg_fds', 1, 0),
    twinSocket: isDictionary(capabilities.twin_socket) && capabilities.twin_socket.supported === true,
    isQemu: minor === 0 && 'migration' in capabilities,
  };
}

export function encodeVersion(capabilities: Record<string, unknown>, minor: number = MINOR): Buffer {
  return Version.encode({ major: MAJOR, minor }, Buffer.from(`${JSON.stringify({ capabilities })}\0`));
}

/** A server's answer. It names only what the client proposed, which also keeps it within QEMU's buffer. */
export function encodeVersionReply(peer: PeerVersion, twinSocket: boolean): Buffer {
  const shared = Object.entries(CAPABILITIES).filter(([name]) => name in peer.capabilities);
  const twin = twinSocket ? { twin_socket: { supported: true, fd_index: 0 } } : {};
  return encodeVersion({ ...Object.fromEntries(shared), ...twin }, peer.minor);
}
