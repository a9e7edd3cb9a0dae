const SPACE = 0x20;
const MAX_WORDS = 4;
const MAX_QUOTE = 64;
/** The longest spelling of a 64-bit number is octal's, with a sign and some padding. */
const MAX_DIGITS = 32;

/** A command that cannot be carried out. The message follows `FAIL`. */
export class QtestFailure extends Error {
  override readonly name = 'QtestFailure';
}

/** A client's word, cut short and without control characters, for a reply. */
export function quote(word: string, limit: number = MAX_QUOTE): string {
  return `'${word.slice(0, limit).replace(/[^ -~]/g, '?')}'`;
}

/** The words of one command line. One object serves every line, and numbers are read in place. */
export class Words {
  count = 0;
  private text = '';
  private readonly starts = new Int32Array(MAX_WORDS);
  private readonly ends = new Int32Array(MAX_WORDS);

  split(text: string, start: number, end: number): void {
    this.text = text;
    this.count = 0;
    for (let at = start; this.count < MAX_WORDS; this.count++) {
      while (at < end && text.charCodeAt(at) <= SPACE) at++;
      if (at === end) return;
      this.starts[this.count] = at;
      while (at < end && text.charCodeAt(at) > SPACE) at++;
      this.ends[this.count] = at;
    }
  }

  word(index: number): string {
    if (index >= this.count) throw new QtestFailure(`Argument ${index} is missing`);
    return this.text.slice(this.starts[index], this.ends[index]);
  }

  /** A number in C notation. From 2^53 on it is rounded: `wide` is exact. */
  number(index: number): number {
    const { text } = this;
    const start = this.starts[index];
    const end = this.ends[index];
    // Nearly every number is short, and hexadecimal or decimal.
    if (index < this.count && end - start <= 18) {
      const hexadecimal = end - start > 2 && text.charCodeAt(start) === 0x30 && text.charCodeAt(start + 1) === 0x78;
      const radix = hexadecimal ? 16 : 10;
      let value = 0;
      let at = hexadecimal ? start + 2 : start;
      for (; at < end; at++) {
        const code = text.charCodeAt(at);
        const digit = code <= 0x39 ? code - 0x30 : code >= 0x61 ? code - 0x57 : -1;
        if (digit < 0 || digit >= radix) break;
        value = value * radix + digit;
      }
      if (at === end && (hexadecimal || value === 0 || text.charCodeAt(start) !== 0x30)) return value;
    }
    return Number(this.wide(index));
  }

  /** The low 32 bits of a number. */
  low32(index: number): number {
    const value = this.number(index);
    return value <= Number.MAX_SAFE_INTEGER ? value >>> 0 : Number(BigInt.asUintN(32, this.wide(index)));
  }

  /** As strtoull reads it, so that a negative number wraps. */
  wide(index: number): bigint {
    const word = this.word(index);
    const match = word.length <= MAX_DIGITS ? /^([+-]?)(0x[\da-f]+|0[0-7]*|[1-9]\d*)$/i.exec(word) : null;
    if (!match) throw new QtestFailure(`${quote(word)} is not a number`);
    const value = BigInt(match[2].replace(/^0(?=\d)/, '0o'));
    if (value >> 64n) throw new QtestFailure(`${quote(word)} does not fit in 64 bits`);
    return match[1] === '-' ? BigInt.asUintN(64, -value) : value;
  }
}
