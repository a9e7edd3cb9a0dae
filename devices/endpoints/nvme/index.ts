/** `nvme`: an NVM Express 1.4 subsystem with a primary controller, and a secondary one for each virtual function. */
import * as z from 'zod';
import { GiB, KiB, MiB } from '../../core/bits.js';
import { InputError } from '../../core/errors.js';
import { choice, flag, integer, text } from '../../core/properties.js';
import type { FunctionDeclaration } from '../../pci/endpoint.js';
import type { DeviceType } from '../device-type.js';
import { Controller } from './controller.js';
import { VENDOR_ID } from './identify.js';
import { examineFile, FileStorage, ramStorage, type Storage } from './storage.js';
import { PRIMARY_ID, PRIVATE_RESOURCES, RESOURCES_PER_SECONDARY, Subsystem } from './subsystem.js';

const DEVICE_ID = 0x1a10;
const CLASS_NVME = 0x010802;
const DEFAULT_SIZE = 256 * MiB;
const MAX_VFS = 127;
const SERIAL_LENGTH = 20;
/** Registers and doorbells, and then MSI-X on pages of its own. */
const BAR = { size: 32 * KiB, is64: true };
const MSIX_TABLE = 16 * KiB;

const properties = z
  .strictObject({
    size: integer(4 * KiB, 1024 * GiB, { multipleOf: 4 * KiB }).optional(),
    file: text().optional(),
    blockSize: choice(512, 4096).default(512),
    serial: text(SERIAL_LENGTH)
      .refine((serial) => /^[ -~]+$/.test(serial), 'expected printable ASCII')
      .optional(),
    totalvfs: integer(0, MAX_VFS).default(7),
    numvfs: integer(0, MAX_VFS).default(0),
    autoOnline: flag().default(true),
  })
  .refine(({ numvfs, totalvfs }) => numvfs <= totalvfs, { path: ['numvfs'], message: 'is more than totalvfs' });

type Properties = z.output<typeof properties>;

function storageFactory({ file, size, blockSize }: Properties): (controllerId: number) => Storage {
  if (file === undefined) return () => ramStorage(size ?? DEFAULT_SIZE);
  const existing = examineFile(file) || DEFAULT_SIZE;
  if (size === undefined && existing % blockSize !== 0) {
    throw new InputError(`${file} has ${existing} bytes, which is not a whole number of blocks; give a size`);
  }
  return (id) => new FileStorage(id === PRIMARY_ID ? file : `${file}.vf${id - 1}`, size ?? existing);
}

export const nvme: DeviceType<Properties> = {
  name: 'nvme',
  summary: 'An NVMe 1.4 controller with SR-IOV, and a namespace in RAM or in a file',
  properties,
  pci({ id }, options) {
    const { serial = id.slice(-SERIAL_LENGTH), blockSize, totalvfs: totalVfs, autoOnline } = options;
    const subsystem = new Subsystem({ serial, blockSize, totalVfs, autoOnline, storageFor: storageFactory(options) });
    const controller = (vectors: number): FunctionDeclaration => ({
      deviceId: DEVICE_ID,
      bars: { 0: BAR },
      msix: { vectors, bar: 0, tableOffset: MSIX_TABLE },
      create: (pci) => new Controller(pci, subsystem, vectors),
    });
    return {
      ...controller(PRIVATE_RESOURCES + subsystem.flexibleTotal),
      vendorId: VENDOR_ID,
      subsystem: { vendorId: VENDOR_ID, deviceId: DEVICE_ID },
      classCode: CLASS_NVME,
      intx: true,
      ...(totalVfs > 0 && { sriov: { totalVfs, vf: controller(RESOURCES_PER_SECONDARY) } }),
    };
  },
};
