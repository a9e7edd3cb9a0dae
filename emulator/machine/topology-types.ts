/** The topology as the monitor sends it and a trace stores it. Types only, so that the page can import it. */

export type Hex = string;

/** A PCI function, a bridge or a platform device that exists now. */
export interface Device {
  /** A virtual function's is `PF.vfN`. */
  id: string;
  type: string;
  /** The bridge above it. Absent on the root bus and off PCI. */
  bus?: string;
  /** Of a PCI function. */
  bdf?: string;
  /** Of a platform device. */
  base?: Hex;
  bridge?: true;
  /** A bridge with a hot-plug slot. */
  hotplug?: true;
  /** Of a virtual function. */
  pf?: string;
  vfs?: { enabled: number; total: number };
  iommu?: string;
  streamId?: number;
  /** These two are what the software on the machine says. */
  group?: number;
  driver?: string;
  /** Where it is served over vfio-user. */
  socket?: string;
}

export interface Group {
  id: number;
  devices: string[];
  owner: 'none' | 'kernel' | 'user';
  /** The type of its default domain, in its software's words: `strict`, `DMA-FQ`, `identity`. */
  domain?: string;
}

export interface Topology {
  ram: { base: Hex; size: Hex }[];
  iommus: { id: string; type: string; base: Hex }[];
  /** A bridge comes before what is behind it, and a physical function before its virtual ones. */
  devices: Device[];
  groups: Group[];
  /** Why `groups` is empty or may be out of date. */
  note?: string;
}
