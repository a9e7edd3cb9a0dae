/** Text to be found within other text, in which `*` stands for anything. All white space counts as one space. */
export class Pattern {
  private readonly pieces: readonly string[];

  constructor(text: string) {
    this.pieces = oneSpace(text.trim()).split('*');
  }

  /** How many characters it asks for, apart from spaces. */
  get length(): number {
    return this.pieces.join('').replaceAll(' ', '').length;
  }

  isIn(text: string): boolean {
    const searched = oneSpace(text);
    let from = 0;
    for (const piece of this.pieces) {
      const at = searched.indexOf(piece, from);
      if (at < 0) return false;
      from = at + piece.length;
    }
    return true;
  }
}

function oneSpace(text: string): string {
  return text.replace(/\s+/g, ' ');
}
