/**
 * The Arm short-descriptor format (Armv7-A §B3.5), as far as the M4U and the OMAP MMU read it: types and addresses.
 * Neither has permissions, domains or Arm's extended supersection addresses.
 */
import { GiB, KiB, MiB, PAGE_SIZE, pow2 } from '../../devices/core/bits.js';
import { address, bit, bits, layout, type AnyLayout, type Field } from '../../devices/core/layout.js';

export type Level = 1 | 2;

/** Each level's index is the bits of the 4 KiB page number from here up. */
export const LEVEL_SHIFT: Readonly<Record<Level, number>> = { 1: 8, 2: 0 };
export const LEVEL2_BITS = 8;
export const DESCRIPTOR_BYTES = 4;
/** A large page or a supersection takes this many identical descriptors. */
export const COPIES = 16;

const TYPE1 = bits(1, 0, { invalid: 0, table: 1, section: 2, reserved: 3 });
/** Bit 0 of a small page is Arm's XN. */
const TYPE2 = bits(1, 0, { invalid: 0, largePage: 1, smallPage: 2, smallPageXN: 3 });
const SUPERSECTION = bit(18);

export const TABLE = layout({ Type: TYPE1, Base: address(31, 10) });
const INVALID = { 1: layout({ Type: TYPE1 }), 2: layout({ Type: TYPE2 }) };

export interface Shape {
  readonly name: string;
  readonly size: number;
  readonly pages: number;
  readonly level: Level;
  readonly copies: number;
  /** The bits that make a descriptor one of these. */
  readonly type: number;
  readonly base: Field;
}

function shape(name: string, size: number, level: Level, type: number): Shape {
  const pages = size / PAGE_SIZE;
  return { name, size, pages, level, type, copies: pages >> LEVEL_SHIFT[level], base: address(31, Math.log2(size)) };
}

export const SHAPES = {
  smallPage: shape('smallPage', 4 * KiB, 2, TYPE2.values.smallPage),
  largePage: shape('largePage', 64 * KiB, 2, TYPE2.values.largePage),
  section: shape('section', MiB, 1, TYPE1.values.section),
  supersection: shape('supersection', 16 * MiB, 1, TYPE1.values.section + pow2(SUPERSECTION.low)),
} as const;

/** The kind of leaf that a descriptor is, if it is one. */
export function shapeOf(level: Level, word: number): Shape | undefined {
  if (level === 1) {
    if (TYPE1.of(word) !== TYPE1.values.section) return undefined;
    return SUPERSECTION.of(word) ? SHAPES.supersection : SHAPES.section;
  }
  if (TYPE2.of(word) === TYPE2.values.invalid) return undefined;
  return TYPE2.of(word) === TYPE2.values.largePage ? SHAPES.largePage : SHAPES.smallPage;
}

export function isTable(level: Level, word: number): boolean {
  return level === 1 && TYPE1.of(word) === TYPE1.values.table;
}

export function isReserved(level: Level, word: number): boolean {
  return level === 1 && TYPE1.of(word) === TYPE1.values.reserved;
}

/** MediaTek keeps physical address bits 32, 33 and 34 of every leaf in these bits. */
export const MEDIATEK_HIGH_BITS = [9, 4, 5] as const;

/** One chip's dialect of the format. */
export class ShortFormat {
  readonly outputBits: number;
  readonly level1Bits: number;
  private readonly layouts = new Map<Shape, AnyLayout>();

  /**
   * @param inputBits Past 32, level 1 grows.
   * @param highBits Where a leaf keeps the physical address bits from 32 up.
   */
  constructor(
    readonly inputBits = 32,
    private readonly highBits: readonly number[] = [],
  ) {
    this.outputBits = 32 + highBits.length;
    this.level1Bits = inputBits - Math.log2(MiB);
    const high = Object.fromEntries(highBits.map((position, index) => [`PA${32 + index}`, bit(position)]));
    for (const each of Object.values(SHAPES)) {
      const type = each.level === 1 ? { Type: TYPE1, Supersection: SUPERSECTION } : { Type: TYPE2 };
      this.layouts.set(each, layout({ ...type, ...high, Base: each.base } as Record<string, Field>));
    }
  }

  layoutOf(level: Level, word: number): AnyLayout {
    const leaf = shapeOf(level, word);
    return (leaf && this.layouts.get(leaf)) ?? (isTable(level, word) ? TABLE : INVALID[level]);
  }

  /** The physical address at which a leaf starts. */
  outputOf({ base }: Shape, word: number): number {
    return this.highBits.reduce((sum, at, index) => sum + ((word >>> at) & 1) * pow2(32 + index), base.of(word));
  }

  /** The descriptor of a leaf, with no attributes. */
  leaf({ type }: Shape, physical: number): number {
    const high = Math.floor(physical / (4 * GiB));
    return this.highBits.reduce((word, at, index) => word + ((high >> index) & 1) * pow2(at), (physical >>> 0) + type);
  }
}
