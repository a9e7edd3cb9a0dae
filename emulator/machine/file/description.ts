/** A machine file with the user's `--device` and `--set` options applied: all that it takes to build the machine. */
import { resolve } from 'node:path';
import { InputError } from '../../../devices/core/errors.js';
import { quote } from '../../../devices/core/properties.js';
import { suggest } from '../../../devices/core/suggest.js';
import type { Platform } from '../platform/platform.js';
import { platformFor } from '../platform/registry.js';
import { Entry, Settable, type DeviceSpec } from './entry.js';
import { ENTRY_KEYS, machineSchema, MAX_DEVICES, versionSchema, type MachineFile, type Range } from './schema.js';
import { at, check, isDictionary, type Locator, type MachineSource, type Dictionary } from './source.js';

export interface Overrides {
  /** With any of these, the machine's `defaultDevices` are left out. */
  readonly devices?: readonly DeviceSpec[];
  /** Values by `ID.KEY`. The ID `pci` stands for the root complex. */
  readonly set?: Readonly<Dictionary>;
  /** @internal The machine's `linux.extraDevices` count as default devices too. */
  readonly forGuestTests?: boolean;
  /** @internal RAM in one piece is doubled, as far as it then stays within this size. */
  readonly doubleRamUpTo?: number;
}

type EntryList = 'blocks' | 'iommus' | 'devices' | 'defaultDevices';

/** The lists under `linux`. The second is the older name of the first. */
const EXTRA_LISTS = ['extraDevices', 'testDevices'] as const;
type ExtraList = (typeof EXTRA_LISTS)[number];
const isExtra = (list: string): list is ExtraList => EXTRA_LISTS.some((each) => each === list);

export interface Description extends Omit<
  MachineFile,
  EntryList | 'cpu' | 'platform' | 'msiControllers' | 'version' | '$schema'
> {
  readonly platform: Platform;
  /** Where platform devices go that name no base. */
  readonly platformWindow: Range | undefined;
  readonly msiControllers: readonly { readonly id: string; readonly base: number }[];
  readonly blocks: readonly Entry[];
  readonly iommus: readonly Entry[];
  readonly devices: readonly Entry[];
  /** The default devices that `--device` has replaced. */
  readonly omitted: readonly Entry[];
  readonly locate: Locator;
  /** What it was made from. */
  readonly origin: { readonly source: MachineSource; readonly overrides: Overrides };
}

/** A setting names a component that this machine does not have, though another might. */
export class UnknownIdError extends InputError {}

/** These mean something else where an id may stand. */
const RESERVED_IDS = ['pci', 'platform', 'machine', 'none'];

export function describeSource(source: MachineSource, overrides: Overrides): Description {
  const { devices: added = [], set = {}, forGuestTests = false, doubleRamUpTo = 0 } = overrides;
  const given = Object.entries(check(versionSchema, source.data, source.locate));
  // A key with nothing after it, as when all its entries are commented out, counts as left out.
  const data: Dictionary = Object.fromEntries(given.filter(([, value]) => value !== null));
  const settings = Object.entries(set).map(([name, value]) => parseSetting(name, value));

  const pci = isDictionary(data.pci) ? new Settable(data.pci, (path) => source.locate(['pci', ...path])) : undefined;
  for (const { id, key, value, option } of settings) if (id === 'pci') pci?.override(key, value, option);
  const locate: Locator = (path) => (pci && path[0] === 'pci' ? pci.locate(path.slice(1)) : source.locate(path));
  const file = check(machineSchema, pci ? { ...data, pci: { ...pci.values } } : data, locate);

  const entriesOf = (list: EntryList | ExtraList): Entry[] =>
    (isExtra(list) ? file.linux[list] : file[list]).map((values, index) => {
      const anchored = typeof values.file === 'string' && { file: resolve(source.folder, values.file) };
      return new Entry({ ...values, ...anchored }, (path) =>
        locate([...(isExtra(list) ? ['linux'] : []), list, index, ...path]),
      );
    });
  const blocks = entriesOf('blocks');
  const iommus = entriesOf('iommus');
  const devices = [
    ...entriesOf('devices'),
    ...(added.length > 0 ? added.map((spec) => Entry.fromSpec(spec)) : entriesOf('defaultDevices')),
    ...(forGuestTests && added.length === 0 ? EXTRA_LISTS.flatMap(entriesOf) : []),
  ];
  if (devices.length > MAX_DEVICES) throw new InputError(`a machine has at most ${MAX_DEVICES} devices`);
  const platform = at(
    () => locate(['platform', 'type']),
    () => platformFor(file.cpu, file.platform?.type),
  );
  const msiControllers = file.msiControllers ?? [{ id: 'msi0', base: platform.interrupts.msi.base }];

  const controllers = msiControllers.map(
    (values, index) => new Entry(values, (path) => locate(['msiControllers', index, ...path])),
  );
  const byId = nameEntries([...controllers, ...blocks, ...iommus, ...devices]);
  for (const { id } of msiControllers) byId.delete(id);
  for (const { id, key, value, option } of settings) {
    if (id === 'pci' && pci) continue;
    const entry = byId.get(id);
    if (!entry)
      throw new UnknownIdError(
        `${option}: the machine has no ${quote(id)}; ${suggest(id, [...byId.keys(), ...(pci ? ['pci'] : [])])}`,
      );
    if (key === 'id') throw new InputError(`${option}: an id cannot be changed`);
    entry.override(key, value, option);
  }
  const { name, summary, modules, linux } = file;
  const [{ base, size }, ...others] = file.ram;
  const ram = others.length > 0 ? file.ram : [{ base, size: Math.max(size, Math.min(2 * size, doubleRamUpTo)) }];
  return {
    name,
    summary,
    modules,
    ram,
    pci: file.pci,
    platform,
    platformWindow: file.platform?.window,
    linux,
    msiControllers,
    blocks,
    iommus,
    devices,
    omitted: added.length > 0 ? entriesOf('defaultDevices') : [],
    locate,
    origin: { source, overrides },
  };
}

function parseSetting(name: string, value: unknown): { id: string; key: string; value: unknown; option: string } {
  const option = `--set ${name}=${typeof value === 'object' ? quote(value) : String(value)}`.slice(0, 200);
  const [, id, key] = /^([^.]+)\.(.+)$/.exec(name) ?? [];
  if (id === undefined) throw new InputError(`${option}: expected ID.KEY=VALUE`);
  return { id, key, value, option };
}

export function checkIdIsFree(entry: Entry, isTaken: (id: string) => boolean): string {
  const id = check(ENTRY_KEYS.any.shape.id, entry.values.id, () => entry.locate(['id']));
  if (RESERVED_IDS.includes(id)) throw new InputError(`${entry.locate(['id'])}: ${id} is a reserved word`);
  if (isTaken(id)) throw new InputError(`${entry.locate(['id'])}: the id ${quote(id)} is used twice`);
  return id;
}

/** Ids that the user chose come first, so that a generated one never takes theirs. */
function nameEntries(entries: readonly Entry[]): Map<string, Entry> {
  const byId = new Map<string, Entry>();
  const isTaken = (id: string): boolean => byId.has(id);
  const counts = new Map<string, number>();
  const unnamed = (entry: Entry): number => Number(entry.values.id === undefined);
  for (const entry of entries.toSorted((a, b) => unnamed(a) - unnamed(b))) {
    entry.nameIfUnnamed(isTaken, counts);
    byId.set(checkIdIsFree(entry, isTaken), entry);
  }
  return byId;
}
