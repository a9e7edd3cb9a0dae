/** Device tree nodes as plain data, so that each model can say how firmware would describe it. */

/** The phandle of a component, by its id, or of any node with that label. */
export interface Reference {
  readonly label: string;
}

export function reference(label: string): Reference {
  return { label };
}

/** A number is one 32-bit cell. `true` is a property with no value; `false` and `undefined` leave it out. */
export type DeviceTreeValue =
  boolean | undefined | number | string | Reference | readonly string[] | readonly (number | Reference)[];

export type DeviceTreeProperties = Readonly<Record<string, DeviceTreeValue>>;

export interface DeviceTreeNode {
  readonly name: string;
  readonly label?: string;
  readonly properties: DeviceTreeProperties;
  readonly children?: readonly DeviceTreeNode[];
  /** Nodes without registers that go beside this one, such as the clock that it provides. */
  readonly siblings?: readonly DeviceTreeNode[];
  /** A bus of its own for a component's node to stand in. The machine adds what makes addresses pass through it. */
  readonly bus?: DeviceTreeNode;
}

/** An address or size as two cells. */
export function cells64(value: number): [number, number] {
  return [Math.floor(value / 2 ** 32), value >>> 0];
}
