/** The `iommuMap` and `msiMap` of a machine file, checked and with their defaults filled in. */
import { hex } from '../../../devices/core/bits.js';
import { InputError } from '../../../devices/core/errors.js';
import { suggest } from '../../../devices/core/suggest.js';
import { IdMap, type IdRange, RID_COUNT } from '../../../devices/pci/id-map.js';
import type { PciSection } from '../file/pci-schema.js';

interface RangeEntry {
  readonly target: string;
  readonly rid?: number;
  readonly length?: number;
  readonly firstId?: number;
  readonly scope?: string;
}

function checkTarget(key: string, kind: string, id: string, known: readonly string[]): void {
  if (!known.includes(id)) throw new InputError(`${key}: there is no ${kind} "${id}"; ${suggest(id, [...known])}`);
}

function mapOf(
  key: string,
  kind: string,
  entries: RangeEntry[],
  mask: number,
  known: readonly string[],
): IdMap<string> {
  const ranges = entries.map(
    ({ target, rid = 0, length = RID_COUNT - rid, firstId = rid, scope }, index): IdRange<string> => {
      const name = `${key}[${index}]`;
      checkTarget(name, kind, target, known);
      if (rid + length > RID_COUNT) throw new InputError(`${name} ends past the last requester ID, 0xffff`);
      if (firstId + length > 2 ** 32) throw new InputError(`${name} gives IDs of more than 32 bits`);
      if (rid & ~mask) throw new InputError(`${name} starts at ${hex(rid)}, which has bits outside ${key}Mask`);
      return { target, rid, length, firstId, scope };
    },
  );
  return new IdMap(ranges, mask);
}

export function iommuMapOf({ iommuMap, iommuMapMask }: PciSection, iommus: readonly string[]): IdMap<string> {
  const entries =
    iommuMap?.map(({ iommu, streamId, ...range }) => ({ ...range, target: iommu, firstId: streamId })) ??
    iommus.slice(0, 1).map((target) => ({ target }));
  return mapOf('iommuMap', 'IOMMU', entries, iommuMapMask, iommus);
}

/** An `msiParent` passes every requester ID on as it is. */
export function msiMapOf({ msiMap, msiMapMask, msiParent }: PciSection, controllers: readonly string[]): IdMap<string> {
  if (msiMap && msiParent !== undefined) throw new InputError('give either msiMap or msiParent, not both');
  if (!msiMap && msiMapMask !== RID_COUNT - 1) throw new InputError('msiMapMask needs an msiMap');
  if (msiParent !== undefined) checkTarget('msiParent', 'MSI controller', msiParent, controllers);
  const entries =
    msiMap?.map(({ controller, deviceId, ...range }) => ({ ...range, target: controller, firstId: deviceId })) ??
    (msiParent === undefined ? controllers.slice(0, 1) : [msiParent]).map((target) => ({ target }));
  return mapOf('msiMap', 'MSI controller', entries, msiMapMask, controllers);
}
