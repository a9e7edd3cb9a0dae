/** Writes a tree of nodes as a flattened device tree blob (Devicetree Specification, chapter 5). */
import type { DeviceTreeNode, DeviceTreeValue, Reference } from '../../../../devices/core/device-tree.js';
import { InputError } from '../../../../devices/core/errors.js';
import { suggest } from '../../../../devices/core/suggest.js';

const MAGIC = 0xd00dfeed;
const VERSION = 17;
const LAST_COMPATIBLE_VERSION = 16;
const HEADER_BYTES = 40;
/** The memory reservation block, with only its terminator. */
const RESERVATIONS = Buffer.alloc(16);
const TOKEN = { beginNode: 1, endNode: 2, property: 3, end: 9 };

function cells(values: readonly number[]): Buffer {
  const bytes = Buffer.alloc(4 * values.length);
  values.forEach((value, index) => bytes.writeUInt32BE(value, 4 * index));
  return bytes;
}

function padded(bytes: Buffer): Buffer {
  return Buffer.concat([bytes], (bytes.length + 3) & ~3);
}

function childrenOf(node: DeviceTreeNode): DeviceTreeNode[] {
  return (node.children ?? []).flatMap((child) => [child, ...(child.siblings ?? [])]);
}

function labelsIn(node: DeviceTreeNode): string[] {
  return [...(node.label === undefined ? [] : [node.label]), ...childrenOf(node).flatMap(labelsIn)];
}

export function flatten(root: DeviceTreeNode): Buffer {
  const phandles = new Map(labelsIn(root).map((label, index) => [label, index + 1]));
  const structure: Buffer[] = [];
  let strings = '\0';

  const encodeItem = (item: number | string | Reference): Buffer => {
    if (typeof item === 'string') return Buffer.from(`${item}\0`);
    if (typeof item === 'number') return cells([item]);
    const phandle = phandles.get(item.label);
    if (phandle !== undefined) return cells([phandle]);
    const hint = suggest(item.label, [...phandles.keys()]);
    throw new InputError(`a property names ${item.label}, which has no node in the device tree; ${hint}`);
  };
  const writeProperty = (name: string, value: DeviceTreeValue): void => {
    if (value === undefined || value === false) return;
    const bytes = Buffer.concat(value === true ? [] : [value].flat().map(encodeItem));
    if (!strings.includes(`\0${name}\0`)) strings += `${name}\0`;
    structure.push(cells([TOKEN.property, bytes.length, strings.indexOf(`\0${name}\0`) + 1]), padded(bytes));
  };
  const writeNode = (node: DeviceTreeNode): void => {
    structure.push(cells([TOKEN.beginNode]), padded(Buffer.from(`${node.name}\0`)));
    for (const [name, value] of Object.entries(node.properties)) writeProperty(name, value);
    if (node.label !== undefined) writeProperty('phandle', phandles.get(node.label));
    childrenOf(node).forEach(writeNode);
    structure.push(cells([TOKEN.endNode]));
  };
  writeNode(root);

  const body = Buffer.concat([...structure, cells([TOKEN.end])]);
  const names = Buffer.from(strings);
  const bodyAt = HEADER_BYTES + RESERVATIONS.length;
  const namesAt = bodyAt + body.length;
  const bootCpu = 0;
  const offsets = [namesAt + names.length, bodyAt, namesAt, HEADER_BYTES];
  const header = cells([MAGIC, ...offsets, VERSION, LAST_COMPATIBLE_VERSION, bootCpu, names.length, body.length]);
  return Buffer.concat([header, RESERVATIONS, body, names]);
}
