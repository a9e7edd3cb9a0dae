/** The JSON Schema of a machine file, in which an entry has the properties of its type. */
import type { z } from 'zod';
import type { ComponentType } from '../../devices/core/component.js';
import { pciPlacement } from '../../emulator/machine/file/pci-schema.js';
import { ENTRY_KEYS, FORMAT_VERSION, machineSchema } from '../../emulator/machine/file/schema.js';
import { BLOCK_TYPES, DEVICE_TYPES, IOMMU_TYPES } from '../../emulator/machine/registry.js';
import { DEFINITIONS, toJsonSchema, type JsonSchema } from './values.js';

const DEVICE_LISTS = ['devices', 'defaultDevices'];
const LINUX_DEVICE_LISTS = ['extraDevices', 'testDevices'];

function reference(name: string): JsonSchema {
  return { $ref: `#/definitions/${name}` };
}

function propertiesOf(...schemas: (z.ZodType | undefined)[]): Record<string, JsonSchema> {
  return Object.assign({}, ...schemas.map((schema) => schema && toJsonSchema(schema).properties));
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

  const { required = [], properties = {}, ...file } = toJsonSchema(machineSchema);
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
