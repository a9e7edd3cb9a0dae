/** Refusals of the host stack, under the errno that Linux gives for the same call. */

/** Linux's numbers, whatever system this runs on. */
export const ERRNO = {
  EPERM: 1,
  ENOENT: 2,
  EIO: 5,
  E2BIG: 7,
  EBADF: 9,
  ENOMEM: 12,
  EACCES: 13,
  EFAULT: 14,
  EBUSY: 16,
  EEXIST: 17,
  ENODEV: 19,
  EINVAL: 22,
  ENOTTY: 25,
  ENOSPC: 28,
  ERANGE: 34,
  EOVERFLOW: 75,
  EMSGSIZE: 90,
  EOPNOTSUPP: 95,
  EADDRINUSE: 98,
} as const;

export type ErrnoCode = keyof typeof ERRNO;

export class HostError extends Error {
  override readonly name: string = 'HostError';

  constructor(
    readonly code: ErrnoCode,
    reason: string,
  ) {
    super(`${code}: ${reason}`);
  }

  get errno(): number {
    return ERRNO[this.code];
  }
}

/**
 * Linux's rule for structures that grow: fewer than `minimum` bytes is EINVAL, missing bytes count as zero, and bytes
 * past the `size` that we know must be zero, or it is E2BIG. The result is a copy of `size` bytes.
 */
export function copyStructure(bytes: Uint8Array, size: number, minimum = size): Uint8Array {
  if (bytes.length < minimum) throw new HostError('EINVAL', `the structure has ${bytes.length} of ${minimum} bytes`);
  if (bytes.subarray(size).some((byte) => byte !== 0)) {
    throw new HostError('E2BIG', `the structure has unknown fields past its first ${size} bytes`);
  }
  const copy = new Uint8Array(size);
  copy.set(bytes.subarray(0, size));
  return copy;
}

/** The data of a driver's own type in IOMMU_HWPT_ALLOC, which unlike other structures may not be longer than we know. */
export function copyDriverData(bytes: Uint8Array, size: number): Uint8Array {
  if (bytes.length > size) throw new HostError('EINVAL', `the data has ${bytes.length} bytes, not ${size}`);
  return copyStructure(bytes, size);
}
