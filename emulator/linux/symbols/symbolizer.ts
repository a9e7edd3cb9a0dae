/**
 * Turns the addresses of one boot into frames. An address belongs to vmlinux, or to the section of a module that init
 * saw there; the file's debug information gives its lines, or else its symbols give a function and an offset. A kernel
 * of which we have only the image is named by its own symbol table. The guest need not be alive for any of this.
 */
import { firstValueFrom, of, timeout } from 'rxjs';
import type { Frame } from '../../../devices/core/frame.js';
import { type KernelSymbols, withoutSymbols } from './kernel-symbols.js';
import type { LoadedModules } from './loaded-modules.js';
import type { CodeAddress, ObjectFile } from './object-file.js';

/** No module's code is longer, so the files of those that start further below an address need not be read. */
const MAX_MODULE_CODE = 32n << 20n;
/** Init looks for new modules at least twice a second. */
const MODULE_REPORT_MS = 1500;

interface Located extends CodeAddress {
  readonly object: ObjectFile;
}

export class Symbolizer {
  private waitedFor = new Set<bigint>();

  /** @param ram The start of the guest's RAM, where the kernel lies. */
  constructor(
    private readonly symbols: KernelSymbols,
    private readonly modules: LoadedModules,
    private readonly ram: () => Buffer,
  ) {}

  /**
   * The frames of each stack, innermost first, inlined ones included.
   * @param stacks Each is an instruction's address and then return addresses.
   */
  async stacks(stacks: readonly (readonly bigint[])[]): Promise<Frame[][]> {
    // A return address may belong to the line after the call, or even to the next function.
    const calls = stacks.map((stack) => stack.map((address, depth) => (depth === 0 ? address : address - 1n)));
    const addresses = [...new Set(calls.flat())];
    let frames = await this.frames(addresses);
    const unknown = addresses.filter((address) => !frames.has(address) && !this.waitedFor.has(address));
    if (unknown.length > 0) {
      // They may be in a module that is still being loaded.
      this.waitedFor = new Set([...this.waitedFor, ...unknown]);
      await firstValueFrom(this.modules.reports.pipe(timeout({ first: MODULE_REPORT_MS, with: () => of(undefined) })), {
        defaultValue: undefined,
      });
      frames = await this.frames(addresses);
    }
    return calls.map((stack, index) =>
      stack.flatMap((address, depth) => {
        const found = frames.get(address) ?? [{ function: `0x${stacks[index][depth].toString(16)}` }];
        // The kernel's own reports give the offset of the return address.
        const back = depth === 0 ? 0 : 1;
        return found.map((frame) => (frame.offset === undefined ? frame : { ...frame, offset: frame.offset + back }));
      }),
    );
  }

  /** The frames of those addresses that have any. */
  private async frames(addresses: readonly bigint[]): Promise<Map<bigint, Frame[]>> {
    const found = new Map<bigint, Frame[]>();
    try {
      const vmlinux = await this.symbols.object();
      const located = new Map<bigint, Located>();
      for (const address of addresses) {
        const frame = vmlinux ? undefined : this.symbols.functionsOfImage(this.ram).frameAt(address);
        if (frame) found.set(address, [frame]);
        const place = frame ? undefined : (inVmlinux(vmlinux, address) ?? (await this.inModule(address)));
        if (place) located.set(address, place);
      }
      for (const object of new Set([...located.values()].map((each) => each.object))) {
        const own = [...located].filter(([, each]) => each.object === object);
        const frames = await object.frames(own.map(([, each]) => each));
        for (const [index, [address]] of own.entries()) if (frames[index].length > 0) found.set(address, frames[index]);
      }
    } catch (error) {
      withoutSymbols('the kernel', error);
    }
    return found;
  }

  /** Of the modules that have been at an address, the last. */
  private async inModule(address: bigint): Promise<Located | undefined> {
    const { sections } = this.modules;
    const near = sections.filter(({ start }) => address >= start && address - start < MAX_MODULE_CODE).reverse();
    for (const { module, section, start } of near) {
      const object = await this.symbols.object(module);
      const size = object?.listing.sections.find(({ name }) => name === section)?.size ?? 0;
      if (object && address - start < size) return { object, section, address: address - start };
    }
    return undefined;
  }
}

function inVmlinux(object: ObjectFile | undefined, address: bigint): Located | undefined {
  const section = object?.listing.sections.find(
    (each) => address >= each.address && address - each.address < each.size,
  );
  return object && section && { object, section: section.name, address };
}
