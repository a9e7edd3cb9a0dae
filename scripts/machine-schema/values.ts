/** What an editor can check of a value. zod sees only `unknown` in ours, since each parses several spellings itself. */
import * as z from 'zod';
import { hex } from '../../devices/core/bits.js';
import { formOf, IDENTIFIER, TRUTH, type ValueForm } from '../../devices/core/properties.js';

export interface JsonSchema {
  properties?: Record<string, JsonSchema>;
  required?: string[];
  description?: string;
  [keyword: string]: unknown;
}

/** As `parseWhole` reads them. */
const NUMBER = String.raw`^\s*(0[xX][\da-fA-F_]+|0[bB][01_]+|0[oO][0-7_]+|\d[\d_]*((\.\d+)?\s*[kmgtKMGT]([iI]?[bB])?|\s*[bB](ytes?)?)?)\s*$`;

/** A pattern has no flags. */
function inEitherCase(words: readonly string[]): string {
  const spell = (word: string): string =>
    word.replace(/[a-z]/gi, (letter) => `[${letter.toLowerCase()}${letter.toUpperCase()}]`);
  return `^(${words.map(spell).join('|')})$`;
}

export const DEFINITIONS: Record<string, JsonSchema> = {
  flag: {
    anyOf: [{ type: 'boolean' }, { enum: [0, 1] }, { type: 'string', pattern: inEitherCase([...TRUTH.keys()]) }],
  },
  number: { type: ['integer', 'string'], pattern: NUMBER },
};

function scalarSchema(form: ValueForm): JsonSchema {
  switch (form.kind) {
    case 'flag':
      return { allOf: [{ $ref: '#/definitions/flag' }] };
    case 'integer': {
      const { min, max, multipleOf } = form;
      return {
        allOf: [{ $ref: '#/definitions/number' }],
        minimum: min,
        maximum: max,
        ...(multipleOf > 1 && { multipleOf }),
      };
    }
    case 'choice':
      return { anyOf: [{ enum: form.choices }, { type: 'string', pattern: inEitherCase(form.choices.map(String)) }] };
    case 'text':
      return { type: ['string', 'number'], maxLength: form.maxLength };
    case 'identifier':
      return { type: 'string', pattern: IDENTIFIER.source };
    case 'other':
      return { type: ['string', 'number'] };
  }
}

function sentences(...parts: (string | undefined)[]): string {
  return parts.flatMap((part) => (part ? `${part[0].toUpperCase()}${part.slice(1)}.` : [])).join(' ');
}

/** Adds what zod cannot know to its JSON Schema of one value. */
function complete(schema: z.ZodType, json: JsonSchema): void {
  let inner = schema;
  while ('innerType' in inner.def) inner = inner.def.innerType as z.ZodType;
  const form = inner instanceof z.ZodPipe ? formOf(inner.out) : undefined;
  if (form) Object.assign(json, scalarSchema(form));
  // The one other pipe is that of `list`, which also takes its items joined by `+`.
  else if (inner instanceof z.ZodPipe) json.type = ['array', 'string', 'integer'];
  const description = sentences(schema.description ?? inner.description, form?.kind === 'text' ? '' : form?.expected);
  if (description) json.description = description;
  if (!('defaultValue' in schema.def)) return;
  const value = schema.def.defaultValue;
  json.default = typeof value === 'bigint' ? hex(value) : typeof value === 'object' ? undefined : value;
}

/** In draft 7, which editors know best. */
export function toJsonSchema(schema: z.ZodType): JsonSchema {
  const json = z.toJSONSchema(schema, {
    target: 'draft-7',
    io: 'input',
    unrepresentable: 'any',
    override: ({ zodSchema, jsonSchema }) => complete(zodSchema as unknown as z.ZodType, jsonSchema as JsonSchema),
  }) as JsonSchema;
  delete json.$schema;
  return json;
}
