/**
 * The public types as plain data: those of emulator/index.ts and of the monitor's protocol, and all that they reach.
 * Private and `@internal` members are left out, as in the published declarations. Our own named object types go into a
 * table, so that they may refer to each other. A library's type is only its name and arguments.
 */
import { join } from 'node:path';
import ts from 'typescript';

/** A string is a primitive, a literal, the text of a computed type, or `#NAME` for an entry of the table. */
export type Type = string | { or: Type[] } | { of: string; args: Type[] } | Shape;

export interface Shape {
  /** Keys are spelled as in a declaration: `readonly name?`. */
  members?: Record<string, Type>;
  calls?: Signature[];
  constructs?: Signature[];
  /** Users get instances from us, and write none of their own. */
  class?: true;
}

/** The number of required parameters, the result, and the parameters. */
export type Signature = [number, Type, ...Type[]];

export interface TypeGraph {
  /** What a program gets from us. */
  given: Record<string, Type>;
  /** What it hands to us. */
  taken: Record<string, Type>;
  table: Record<string, Shape>;
}

const HIDDEN = ts.ModifierFlags.Private | ts.ModifierFlags.Protected;
const AS_TEXT = ts.TypeFormatFlags.NoTruncation | ts.TypeFormatFlags.InTypeAlias;

function isPublic(declaration: ts.Declaration | undefined): boolean {
  if (!declaration) return true;
  const name = ts.getNameOfDeclaration(declaration);
  if (name && ts.isPrivateIdentifier(name)) return false;
  return !(ts.getCombinedModifierFlags(declaration) & HIDDEN) && !ts.isInternalDeclaration(declaration);
}

function isReadonly({ flags, valueDeclaration }: ts.Symbol): boolean {
  if (flags & ts.SymbolFlags.Accessor) return !(flags & ts.SymbolFlags.SetAccessor);
  return !!valueDeclaration && !!(ts.getCombinedModifierFlags(valueDeclaration) & ts.ModifierFlags.Readonly);
}

function isLibrary(symbol: ts.Symbol | undefined): symbol is ts.Symbol {
  const file = symbol?.declarations?.[0]?.getSourceFile().fileName;
  return !!file?.includes('/node_modules/') && !symbol?.name.startsWith('__');
}

class Describer {
  readonly table: TypeGraph['table'] = {};
  private readonly names = new Map<ts.Type, string>();
  private unions = new Set<ts.Type>();

  constructor(private readonly checker: ts.TypeChecker) {}

  describe = (type: ts.Type): Type => {
    const { checker, describe } = this;
    if (type.isUnion()) return this.union(type);
    if (type.flags & ts.TypeFlags.TypeParameter) return 'T';
    if (type.isIntersection() && type.types.some((part) => !(part.flags & ts.TypeFlags.Object)))
      return { of: '&', args: type.types.map(describe) };
    if (!(type.flags & (ts.TypeFlags.Object | ts.TypeFlags.Intersection)))
      return checker.typeToString(type, undefined, AS_TEXT);

    const { target = type } = type as Partial<ts.TypeReference>;
    const isReference = !!((type as ts.ObjectType).objectFlags & ts.ObjectFlags.Reference);
    const args = (): Type[] => (isReference ? checker.getTypeArguments(type as ts.TypeReference).map(describe) : []);
    if (checker.isTupleType(type)) return { of: 'tuple', args: args() };
    if (isLibrary(type.symbol) && type.symbol.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface))
      return { of: type.symbol.name, args: args() };
    if (isReference && target !== type) return { of: this.named(target), args: args() };
    const hasName = type.symbol && !type.symbol.name.startsWith('__') && type.getCallSignatures().length === 0;
    return type.aliasSymbol || hasName || type.getStringIndexType() ? this.named(type) : this.shape(type);
  };

  /** Within itself, as `Json` is, a union is only its name. */
  private union(type: ts.UnionType): Type {
    if (type.aliasSymbol && this.unions.has(type)) return type.aliasSymbol.name;
    this.unions.add(type);
    const or = type.types.map(this.describe);
    this.unions.delete(type);
    return { or };
  }

  private named(type: ts.Type): string {
    let name = this.names.get(type);
    if (name) return name;
    const base = `#${(type.aliasSymbol ?? type.symbol)?.name}`;
    name = base;
    for (let count = 2; name in this.table; count++) name = `${base}${count}`;
    this.names.set(type, name);
    this.table[name] = {};
    const { unions } = this;
    this.unions = new Set();
    this.table[name] = this.shape(type);
    this.unions = unions;
    return name;
  }

  private shape(type: ts.Type): Shape {
    const { checker, describe } = this;
    const members: Record<string, Type> = {};
    for (const member of checker.getPropertiesOfType(type)) {
      if (member.flags & ts.SymbolFlags.Prototype || !isPublic(member.declarations?.[0])) continue;
      const name = member.name.replace(/@\d+$/, '');
      const key = `${isReadonly(member) ? 'readonly ' : ''}${name}${member.flags & ts.SymbolFlags.Optional ? '?' : ''}`;
      members[key] = describe(checker.getTypeOfSymbol(member));
    }
    for (const index of checker.getIndexInfosOfType(type))
      members[`[${checker.typeToString(index.keyType)}]`] = describe(index.type);
    const [calls, constructs] = [type.getCallSignatures(), type.getConstructSignatures()].map((signatures) =>
      signatures.filter(({ declaration }) => isPublic(declaration)).map((each) => this.signature(each)),
    );
    return {
      ...(Object.keys(members).length > 0 && { members }),
      ...(calls.length > 0 && { calls }),
      ...(constructs.length > 0 && { constructs }),
      ...(type.isClass() && { class: true }),
    };
  }

  private signature(signature: ts.Signature): Signature {
    const { checker, describe } = this;
    const required = signature.parameters.filter(({ valueDeclaration }) => {
      const parameter = valueDeclaration as ts.ParameterDeclaration;
      return !parameter.dotDotDotToken && !checker.isOptionalParameter(parameter);
    });
    const parameters = signature.parameters.map((_, index) => describe(signature.getTypeParameterAtPosition(index)));
    return [required.length, describe(signature.getReturnType()), ...parameters];
  }
}

/** @param root A clone of the project, with its dependencies installed. */
export function typeGraph(root: string): TypeGraph {
  const files = ['emulator/index.ts', 'emulator/monitor/protocol.ts'].map((file) => join(root, file));
  const { config } = ts.readConfigFile(join(root, 'tsconfig.json'), ts.sys.readFile);
  const program = ts.createProgram(files, ts.convertCompilerOptionsFromJson(config.compilerOptions, root).options);
  const checker = program.getTypeChecker();
  const [api, protocol] = files.map((file) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(file) as ts.Node) as ts.Symbol),
  );
  const { describe, table } = new Describer(checker);
  const graph: TypeGraph = { given: {}, taken: {}, table };

  for (const exported of api) {
    const symbol = exported.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(exported) : exported;
    if (symbol.flags & ts.SymbolFlags.Type)
      graph.given[`type ${exported.name}`] = describe(checker.getDeclaredTypeOfSymbol(symbol));
    if (symbol.flags & ts.SymbolFlags.Value && !exported.declarations?.some(ts.isTypeOnlyImportOrExportDeclaration))
      graph.given[exported.name] = describe(checker.getTypeOfSymbol(symbol));
  }

  const declared = (name: string): ts.Type =>
    checker.getDeclaredTypeOfSymbol(protocol.find((symbol) => symbol.name === name) as ts.Symbol);
  for (const name of ['Notice', 'ErrorCode']) graph.given[`monitor ${name}`] = describe(declared(name));
  for (const request of declared('Requests').getProperties()) {
    const [args, result] = checker.getTypeArguments(checker.getTypeOfSymbol(request) as ts.TypeReference);
    graph.taken[`monitor request ${request.name}`] = describe(args);
    graph.given[`monitor result ${request.name}`] = describe(result);
  }
  return graph;
}
