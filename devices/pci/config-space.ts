/** One function's configuration space: a header and two lists of capabilities, each a file of registers. */
import { alignUp } from '../core/bits.js';
import type { Context } from '../core/component.js';
import { RegisterFile } from '../core/register-file.js';
import type { RegisterBlock, RegisterField } from '../core/register.js';
import { CAPABILITY_HEADER, CONFIG_SIZE, EXTENDED_HEADER, HEADER, HEADER_SIZE } from './registers/index.js';

interface Section {
  readonly start: number;
  /** For each byte, whether a register is there. */
  readonly declared: Uint8Array;
  readonly file: RegisterFile;
}

const declaredBytes = new WeakMap<RegisterBlock, Uint8Array>();

function declaredBytesOf(block: RegisterBlock): Uint8Array {
  let declared = declaredBytes.get(block);
  if (!declared) {
    const registers = Object.values(block);
    declared = new Uint8Array(alignUp(Math.max(...registers.map(({ offset, bytes }) => offset + bytes)), 4));
    for (const { offset, bytes } of registers) declared.fill(1, offset, offset + bytes);
    declaredBytes.set(block, declared);
  }
  return declared;
}

/** An access lies within one dword. Reserved bytes read as zero, and writing them is no mistake. */
export class ConfigSpace {
  readonly header: RegisterFile;
  private readonly sections: Section[] = [];
  private readonly keptByFlr: [RegisterFile, RegisterField][] = [];
  private free = HEADER_SIZE;
  private freeExtended = CONFIG_SIZE;
  private last: RegisterFile | undefined;
  private lastExtended: RegisterFile | undefined;

  constructor(
    private readonly owner: Pick<Context, 'id' | 'trace'>,
    header: RegisterBlock,
  ) {
    this.header = this.place(0, header);
  }

  /** @param size The architected size, where it exceeds the declared registers. */
  addCapability(id: number, block: RegisterBlock, size = 0): RegisterFile {
    const file = this.place(this.free, block);
    file.preset(CAPABILITY_HEADER.Id, id);
    if (this.last) this.last.preset(CAPABILITY_HEADER.Next, this.free);
    else this.header.preset(HEADER.CapabilitiesPointer.Value, this.free);
    this.header.preset(HEADER.Status.CapabilitiesList, true);
    this.free += Math.max(size, file.words.byteLength);
    return (this.last = file);
  }

  addExtended(id: number, block: RegisterBlock, { version = 1, size = 0 } = {}): RegisterFile {
    const file = this.place(this.freeExtended, block);
    file.preset(EXTENDED_HEADER.Id, id);
    file.preset(EXTENDED_HEADER.Version, version);
    this.lastExtended?.preset(EXTENDED_HEADER.Next, this.freeExtended);
    this.freeExtended += alignUp(Math.max(size, file.words.byteLength), 16);
    return (this.lastExtended = file);
  }

  /** Names fields that are not sticky and yet survive a function level reset (§6.6.2). */
  keepOnFlr(file: RegisterFile, ...fields: RegisterField[]): void {
    for (const field of fields) this.keptByFlr.push([file, field]);
  }

  read(offset: number, size: number): number {
    const section = this.sectionAt(offset);
    return section ? section.file.read(offset - section.start, size) : 0;
  }

  write(offset: number, size: number, value: number): void {
    const section = this.sectionAt(offset);
    if (!section) return;
    const within = offset - section.start;
    if (section.declared.subarray(within, within + size).includes(1)) section.file.write(within, size, value);
  }

  reset({ keepSticky, flr }: { keepSticky: boolean; flr: boolean }): void {
    const kept = flr ? this.keptByFlr.map(([file, field]) => ({ file, field, value: file.get(field) })) : [];
    for (const { file } of this.sections) file.reset({ keepSticky });
    for (const { file, field, value } of kept) file.set(field, value);
  }

  private place(start: number, block: RegisterBlock): RegisterFile {
    const file = new RegisterFile(block, this.owner);
    this.sections.push({ start, declared: declaredBytesOf(block), file });
    return file;
  }

  private sectionAt(offset: number): Section | undefined {
    return this.sections.find(({ start, declared }) => offset >= start && offset < start + declared.length);
  }
}
