/** One component of a description, from the file or from `--device`, with `--set` applied, and not yet checked. */
import type { z } from 'zod';
import type { ComponentType } from '../../../devices/core/component.js';
import { InputError } from '../../../devices/core/errors.js';
import { quote } from '../../../devices/core/properties.js';
import { suggest } from '../../../devices/core/suggest.js';
import { ENTRY_KEYS } from './schema.js';
import { at, check, formatPath, keysOf, type Locator, type Dictionary, type Path } from './source.js';

/** A device as `--device` takes it, `TYPE[,KEY=VALUE]...`, or as an entry of a machine file. */
export type DeviceSpec = string | Readonly<Dictionary>;

/** Values that can be overridden, and that remember who did. */
export class Settable {
  readonly values: Dictionary;
  private readonly overrides = new Map<PropertyKey, string>();

  constructor(
    values: Readonly<Dictionary>,
    private readonly origin: Locator,
  ) {
    this.values = Object.assign(Object.create(null) as Dictionary, values);
  }

  readonly locate: Locator = (path: Path) => this.overrides.get(path[0]) ?? this.origin(path);

  override(key: string, value: unknown, option: string): void {
    this.values[key] = value;
    this.overrides.set(key, option);
  }
}

export class Entry extends Settable {
  /** The keys that have been taken so far. */
  private readonly taken = new Set<string>();

  static fromSpec(spec: DeviceSpec, option = '--device'): Entry {
    if (typeof spec !== 'string') {
      return new Entry(spec, (path) =>
        [`device ${quote(spec.id ?? spec.type)}`, formatPath(path)].filter(Boolean).join(': '),
      );
    }
    const locate: Locator = (path) => [`${option} ${spec.slice(0, 200)}`, formatPath(path)].filter(Boolean).join(': ');
    // As in QEMU, two commas stand for one within a value.
    const [type, ...settings] = spec.replaceAll(',,', '\0').split(',');
    const entry = new Entry({ type }, locate);
    for (const setting of settings) {
      const [, key, value] = /^([^=]+)=(.*)$/s.exec(setting.replaceAll('\0', ',')) ?? [];
      if (key === undefined) throw new InputError(`${locate([])}: expected KEY=VALUE, not ${quote(setting)}`);
      if (key in entry.values) throw new InputError(`${locate([key])}: is given twice`);
      entry.values[key] = value;
    }
    return entry;
  }

  /**
   * Gives an entry without an id the first free one of `edu0`, `edu1` and so on.
   * @param counts Where the search left off for each stem, when many entries are named in a row.
   */
  nameIfUnnamed(isTaken: (id: string) => boolean, counts = new Map<string, number>()): void {
    if (this.values.id !== undefined) return;
    const { type } = this.values;
    const stem = (typeof type === 'string' && /^[A-Za-z][\w-]{0,25}/.exec(type)?.[0]) || 'device';
    let index = counts.get(stem) ?? 0;
    while (isTaken(`${stem}${index}`)) index++;
    counts.set(stem, index);
    this.values.id = `${stem}${index}`;
  }

  /** Checks the keys that the machine reads itself. */
  take<T>(schema: z.ZodType<T>): T {
    const keys = keysOf(schema);
    for (const key of keys) this.taken.add(key);
    return check(
      schema,
      this.pick((key) => keys.includes(key)),
      this.locate,
    );
  }

  identify<Type extends { readonly name: string }>(types: readonly Type[]): { id: string; type: Type } {
    const { id, type: name } = this.take(ENTRY_KEYS.any);
    const type = types.find((each) => each.name === name);
    if (type) return { id, type };
    const names = types.map((each) => each.name);
    throw new InputError(`${this.locate(['type'])}: unknown type ${quote(name)}; ${suggest(name, names)}`);
  }

  /** Checks all the keys that are left as the type's properties. */
  properties<T>(type: ComponentType<T>): T {
    const known = [...keysOf(type.properties), ...this.taken];
    const unknown = Object.keys(this.values).find((key) => !known.includes(key));
    if (unknown !== undefined) {
      throw new InputError(
        `${this.locate([unknown])}: ${type.name} has no such property here; ${suggest(unknown, known)}`,
      );
    }
    return check(
      type.properties,
      this.pick((key) => !this.taken.has(key)),
      this.locate,
    );
  }

  /** Runs a step of building this component, and says where it, or the key at `path`, stands if that complains. */
  build<T>(step: () => T, path: Path = []): T {
    return at(() => this.locate(path), step);
  }

  private pick(wanted: (key: string) => boolean): Dictionary {
    return Object.fromEntries(Object.entries(this.values).filter(([key]) => wanted(key)));
  }
}
