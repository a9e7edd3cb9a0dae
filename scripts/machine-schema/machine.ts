/** The JSON Schema of a machine file, in which an entry has the properties of its type. */
import type { z } from 'zod';
import type { ComponentType } from '../../devices/core/component.js';
import { pciPlacement } from '../../emulator/machine/file/pci-schema.js';
import { BLOCK_TYPES, DEVICE_TYPES, IOMMU_TYPES } from '../../emulator/machine/registry.js';
import { ENTRY_KEYS, FORMAT_VERSION, machineSchema } from '../../emulator/machine/file/schema.js';
import { DEFINITIONS, sentences, toJsonSchema, type JsonSchema } from './values.js';

/**
 * Descriptions of the format's own keys. They stand here, and not on the zod schemas as a model's do, because each
 * would cost every start of the command a copy of its schema.
 */
const DESCRIPTIONS: Record<string, string> = {
  $schema: 'Where an editor finds this schema',
  version: 'The version of the format',
  name: 'A name for reports',
  summary: 'One line for iommulab describe',
  cpu: 'The architecture, which also decides the platform unless platform.type names one',
  modules: "Files with device types of your own, from this file's folder",
  ram: 'Ranges of memory',
  msiControllers: "Unless given there is one, msi0, at the CPU's usual place",
  blocks: 'The parts of a chip around an IOMMU, which are built first and in order',
  iommus: 'The IOMMUs',
  pci: 'The root complex; without it the machine has no PCIe',
  platform: 'What surrounds the CPU, and the bus of the devices that are not on PCI',
  'platform.window': 'The space for platform devices that name no base',
  devices: 'Endpoints and bridges, each after the bridge that it sits behind',
  defaultDevices: 'More devices, which any --device leaves out',
  linux: 'For iommulab linux',
  'linux.modules': 'Kernel modules to load',
  'linux.append': 'Kernel arguments',
  'linux.qemuCpu': "QEMU's name for the CPU",
  'linux.extraDevices': 'Devices that join the default ones while guest tests run',
  'linux.testDevices': 'The older name of extraDevices',
  'linux.variants': 'One boot each with --thorough',
  'entry.id': 'Unless given, the type and a number',
  'entry.base': 'The address of its registers',
  'entry.keepState': 'It is not reset when a vfio-user client leaves',
  'entry.iommu': 'The IOMMU of a platform device, or none',
};

const DEVICE_LISTS = ['devices', 'defaultDevices'];
const LINUX_DEVICE_LISTS = ['extraDevices', 'testDevices'];

function reference(name: string): JsonSchema {
  return { $ref: `#/definitions/${name}` };
}

function described(properties: Record<string, JsonSchema> = {}, prefix: string): Record<string, JsonSchema> {
  const entries = Object.entries(properties).map(([key, schema]): [string, JsonSchema] => {
    const description = [sentences(DESCRIPTIONS[prefix + key]), schema.description].filter(Boolean).join(' ');
    const inner = schema.properties && { properties: described(schema.properties, `${prefix}${key}.`) };
    return [key, { ...schema, ...inner, ...(description && { description }) }];
  });
  return Object.fromEntries(entries);
}

function propertiesOf(...schemas: (z.ZodType | undefined)[]): Record<string, JsonSchema> {
  return described(
    Object.assign({}, ...schemas.map((schema) => schema && toJsonSchema(schema).properties)) as Record<
      string,
      JsonSchema
    >,
    'entry.',
  );
}

/** What an entry of one of these types may have: `common`, of which each type takes `keysOf` it, and its own. */
function entrySchema<Type extends ComponentType<unknown>>(
  types: readonly Type[],
  common: Record<string, JsonSchema>,
  required: string[],
  keysOf: (type: Type) => string[] = () => Object.keys(common),
): JsonSchema {
  return {
    type: 'object',
    properties: { ...common, type: { type: 'string' } },
    required: ['type', ...required],
    allOf: types.map((type) => {
      const own = toJsonSchema(type.properties);
      const shared = Object.fromEntries(keysOf(type).map((key) => [key, {}]));
      return {
        if: { properties: { type: { const: type.name } }, required: ['type'] },
        then: { ...own, properties: { ...shared, ...own.properties } },
      };
    }),
  };
}

function oneOfTypes(types: readonly ComponentType<unknown>[]): JsonSchema {
  const anyOf = types.map(({ name, summary }) => ({ const: name, description: summary }));
  return { type: 'object', properties: { type: { anyOf } } };
}

export function machineJsonSchema(): JsonSchema {
  const fixed = propertiesOf(ENTRY_KEYS.any, ENTRY_KEYS.fixed);
  const anywhere = propertiesOf(ENTRY_KEYS.any, ENTRY_KEYS.device);
  const onPlatform = propertiesOf(ENTRY_KEYS.platformDevice, ...IOMMU_TYPES.map(({ master }) => master));
  const onPci = propertiesOf(pciPlacement);
  const definitions = {
    ...DEFINITIONS,
    block: { allOf: [oneOfTypes(BLOCK_TYPES), entrySchema(BLOCK_TYPES, fixed, ['base'])] },
    iommu: { allOf: [oneOfTypes(IOMMU_TYPES), entrySchema(IOMMU_TYPES, fixed, ['base'])] },
    device: entrySchema(DEVICE_TYPES, { ...anywhere, ...onPlatform, ...onPci }, [], ({ pci, platform }) =>
      Object.keys({ ...anywhere, ...(platform && onPlatform), ...(pci && onPci) }),
    ),
    builtInDevices: { items: oneOfTypes(DEVICE_TYPES) },
  };

  const { required = [], ...file } = toJsonSchema(machineSchema);
  const properties = described(file.properties, '');
  const linux = properties.linux.properties ?? {};
  properties.version = { ...properties.version, enum: [FORMAT_VERSION, String(FORMAT_VERSION)] };
  properties.blocks.items = reference('block');
  properties.iommus.items = reference('iommu');
  for (const key of DEVICE_LISTS) properties[key].items = reference('device');
  for (const key of LINUX_DEVICE_LISTS) linux[key].items = reference('device');
  // A key with nothing after it counts as left out.
  for (const [key, schema] of Object.entries(properties))
    if (!required.includes(key) && schema.type) schema.type = [schema.type, 'null'].flat();

  const builtIn = (keys: string[]): JsonSchema =>
    Object.fromEntries(keys.map((key) => [key, reference('builtInDevices')]));
  return {
    $schema: 'http://json-schema.org/draft-07/schema#',
    title: 'iommulab machine file',
    ...file,
    properties,
    required,
    // Only a file with modules can have device types of its own.
    if: { required: ['modules'] },
    else: { properties: { ...builtIn(DEVICE_LISTS), linux: { properties: builtIn(LINUX_DEVICE_LISTS) } } },
    definitions,
  };
}
