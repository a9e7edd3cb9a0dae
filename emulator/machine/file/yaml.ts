/** Parses a user's YAML within limits. It is a superset of JSON, so one parser gives line numbers for both. */
import { Composer, isMap, isNode, isScalar, isSeq, Lexer, LineCounter, Parser, type CST, type Document } from 'yaml';
import { InputError, messageOf } from '../../../devices/core/errors.js';
import type { Path } from './source.js';

const MAX_ALIASES = 1000;
const MAX_NESTING = 64;
/** The parser compares each key with all before it. */
const MAX_KEYS = 500;
/** With aliases expanded. */
const MAX_VALUES = 500_000;
const TOO_DEEP = `nested more than ${MAX_NESTING} levels deep`;

/** What comes along when a file is copied from a page, and which the parser would report in its own terms. */
const PASTED = [
  [/^```/m, 'this is a Markdown fence, not YAML; remove the line'],
  [/^[ -]*(?:[\w"]+:)?\u00a0/m, 'there is a no-break space here; make it a plain one'],
  [/^[ \t]*\/[/*]/m, 'a comment starts with #, in a JSON file too'],
] as const;

export interface ParsedYaml {
  readonly data: unknown;
  /** `FILE:LINE:COLUMN` of a path's key, or of as much of the path as the file has. */
  place(path: Path): string;
}

export function parseYaml(text: string, shownAs: string): ParsedYaml {
  const lines = new LineCounter();
  const placeAt = (offset: number): string => {
    const { line, col } = lines.linePos(offset);
    return `${shownAs}:${line}:${col}`;
  };
  for (const [pattern, cause] of PASTED) {
    const at = text.search(pattern);
    if (at >= 0) throw new InputError(`${shownAs}:${text.slice(0, at).split('\n').length}: ${cause}`);
  }

  const composer = new Composer({ intAsBigInt: true, merge: true, logLevel: 'silent' });
  const [document, ...others] = composer.compose(tokensOf(text, lines, placeAt), true, text.length);
  const problem = document.errors.at(0) ?? document.warnings.at(0);
  if (problem) throw new InputError(`${placeAt(problem.pos[0])}: ${problem.message.slice(0, 200)}`);
  if (!document.contents) throw new InputError(`${shownAs} is empty, or has only comments`);
  const second = others.find(({ contents }) => !isScalar(contents) || contents.source !== '');
  if (second) throw new InputError(`${placeAt(second.range[0])}: a second document starts here; a file holds only one`);

  try {
    const data: unknown = document.toJS({ maxAliasCount: MAX_ALIASES });
    countValues(data, 0);
    return { data, place: (path) => placeAt(offsetOf(document, path)) };
  } catch (error) {
    throw new InputError(`${shownAs}: ${messageOf(error).slice(0, 200)}`);
  }
}

/** Stops at the first token past a limit, before the parser has recursed or compared much. */
function* tokensOf(text: string, lines: LineCounter, placeAt: (offset: number) => string): Generator<CST.Token, void> {
  const parser = new Parser(lines.addNewLine);
  let aliases = 0;
  lines.addNewLine(0);
  for (const lexeme of new Lexer().lex(text)) {
    yield* parser.next(lexeme);
    const excess =
      (parser.stack.length > MAX_NESTING + 2 && TOO_DEEP) ||
      (hasTooManyKeys(parser.stack.at(-1)) && `a mapping has more than ${MAX_KEYS} keys`) ||
      (lexeme[0] === '*' && ++aliases > MAX_ALIASES && `there are more than ${MAX_ALIASES} aliases`);
    if (excess) throw new InputError(`${placeAt(parser.offset)}: ${excess}`);
  }
  yield* parser.end();
}

function hasTooManyKeys(token: CST.Token | undefined): boolean {
  const isMapping = token?.type === 'block-map' || (token?.type === 'flow-collection' && token.start.source === '{');
  return isMapping && token.items.length > MAX_KEYS + 1;
}

/** An alias can make a value deeper or larger than its text, and even endless. */
function countValues(value: unknown, depth: number): number {
  if (typeof value !== 'object' || value === null) return 1;
  if (depth > MAX_NESTING) throw new InputError(TOO_DEEP);
  if (!Array.isArray(value) && Object.getPrototypeOf(value) !== Object.prototype)
    throw new InputError('a value is a date, a set or binary data; write it as text in quotes');
  let count = 1;
  for (const inner of Object.values(value)) {
    count += countValues(inner, depth + 1);
    if (count > MAX_VALUES) throw new InputError(`its aliases stand for more than ${MAX_VALUES} values`);
  }
  return count;
}

function offsetOf(document: Document, path: Path): number {
  let node: unknown = document.contents;
  let offset = document.contents?.range?.[0] ?? 0;
  for (const step of path) {
    const pair = isMap(node) ? node.items.find(({ key }) => isScalar(key) && String(key.value) === step) : undefined;
    node = isSeq(node) ? node.items[Number(step)] : pair?.value;
    const marker = pair?.key ?? node;
    if (!isNode(marker)) break;
    offset = marker.range?.[0] ?? offset;
  }
  return offset;
}
