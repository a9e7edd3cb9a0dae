/**
 * Finds what would stop a program that was written against older types from compiling. It walks both graphs side by
 * side, so a type may be renamed or moved, and keeps track of which way values flow; a parameter reverses that. What we
 * give may gain members, and kinds in a union that has several, but may not become optional. What we take may gain
 * optional members and any alternatives, but nothing required. The compiler's own test of assignability would not do: it
 * refuses a new member in any class that is also a parameter somewhere.
 */
import type { Shape, Signature, Type, TypeGraph } from './type-graph.js';

type Flow = 'given' | 'taken';

function membersOf({ members = {} }: Shape): Map<string, { type: Type; readonly: boolean; optional: boolean }> {
  return new Map(
    Object.entries(members).map(([key, type]) => [
      key.replace(/^readonly |\?$/g, ''),
      { type, readonly: key.startsWith('readonly '), optional: key.endsWith('?') },
    ]),
  );
}

function alternatives(type: Type): Type[] {
  return typeof type === 'object' && 'or' in type ? type.or : [type];
}

/** A literal or an object: one more of these in a union is a new kind, such as a rule or an event. */
function isKind(type: Type): boolean {
  return typeof type === 'object' || /^["#\d]/.test(type);
}

function show(type: Type): string {
  return JSON.stringify(type).replace(/\\?"/g, '').slice(0, 80);
}

class Comparison {
  /** The pairs of named types that are being compared, or have been. */
  private seen = new Set<string>();

  constructor(
    private readonly before: TypeGraph,
    private readonly after: TypeGraph,
  ) {}

  types(old: Type, now: Type, flow: Flow, path: string): string[] {
    const [olds, nows] = [alternatives(old), alternatives(now)];
    if (olds.length > 1 || nows.length > 1) return this.unions(olds, nows, flow, path);
    if (typeof old === 'string' && old in this.before.table) {
      const pair = `${old} ${JSON.stringify(now)} ${flow}`;
      if (this.seen.has(pair)) return [];
      this.seen.add(pair);
      return this.types(this.before.table[old], now, flow, old.slice(1));
    }
    if (typeof now === 'string' && now in this.after.table) return this.types(old, this.after.table[now], flow, path);
    const changed = [`${path} was ${show(old)}, and is ${show(now)}`];
    if (typeof old === 'string' || typeof now === 'string')
      return old === now || (flow === 'given' ? old === 'void' : now === 'unknown') ? [] : changed;
    if (!('of' in old) && !('of' in now)) return this.shapes(old as Shape, now as Shape, flow, path);
    if (!('of' in old && 'of' in now) || old.args.length > now.args.length) return changed;
    return [
      ...this.types(old.of, now.of, flow, path),
      ...old.args.flatMap((arg, index) => this.types(arg, now.args[index], flow, `${path}<${index}>`)),
    ];
  }

  private unions(olds: Type[], nows: Type[], flow: Flow, path: string): string[] {
    const unmatched = new Set(nows);
    const breaks = olds.flatMap((old) => {
      // Each candidate is tried on a copy of what has been seen, and the one that differs least is kept.
      const start = this.seen;
      const candidates = nows.includes(old) ? [old] : nows.filter((now) => isKind(now) === isKind(old));
      let best: { now: Type; breaks: string[]; seen: Set<string> } | undefined;
      for (const now of candidates) {
        this.seen = new Set(start);
        const found = this.types(old, now, flow, path);
        if (!best || found.length < best.breaks.length) best = { now, breaks: found, seen: this.seen };
        if (found.length === 0) break;
      }
      this.seen = best?.seen ?? start;
      if (best) unmatched.delete(best.now);
      // That we never give nothing any more harms nobody.
      if (flow === 'given' && old === 'undefined') return [];
      return best?.breaks ?? [`${path} is no longer ${show(old)}`];
    });
    const isOpen = olds.filter(isKind).length > 1;
    const surprises = flow === 'given' ? [...unmatched].filter((now) => !(isOpen && isKind(now))) : [];
    return [...breaks, ...surprises.map((now) => `${path} may now be ${show(now)}`)];
  }

  private shapes(old: Shape, now: Shape, direction: Flow, path: string): string[] {
    const flow = old.class ? 'given' : direction;
    const [olds, nows] = [membersOf(old), membersOf(now)];
    const breaks = [...olds].flatMap(([name, was]) => {
      const [is, at] = [nows.get(name), `${path}.${name}`];
      if (!is) return [`${at} is gone`];
      if (flow === 'taken' && was.optional && !is.optional) return [`${at} is now required`];
      if (flow === 'given' && is.readonly && !was.readonly) return [`${at} is now read-only`];
      return this.types(was.type, is.type, flow, at);
    });
    for (const [name, { optional }] of nows)
      if (flow === 'taken' && !optional && !olds.has(name)) breaks.push(`${path}.${name} is new and required`);
    for (const kind of ['calls', 'constructs'] as const) {
      for (const [index, signature] of (old[kind] ?? []).entries()) {
        const start = this.seen;
        const overloads = now[kind] ?? [];
        let found = [`${path} can no longer be called`];
        // If none fits, the last one tried tells why, so that is the one in the same place.
        for (const overload of overloads.toSorted(
          (a, b) => Number(a === overloads[index]) - Number(b === overloads[index]),
        )) {
          this.seen = new Set(start);
          found = this.signatures(signature, overload, flow, path);
          if (found.length === 0) break;
        }
        breaks.push(...found);
      }
    }
    return breaks;
  }

  private signatures(old: Signature, now: Signature, flow: Flow, path: string): string[] {
    const [[oldRequired, oldResult, ...olds], [required, result, ...nows]] = [old, now];
    if (nows.length < olds.length) return [`${path} has fewer parameters`];
    if (flow === 'given' && required > oldRequired) return [`${path} needs more arguments`];
    const back = flow === 'given' ? 'taken' : 'given';
    return [
      ...olds.flatMap((parameter, index) => this.types(parameter, nows[index], back, `${path}(${index})`)),
      ...this.types(oldResult, result, flow, `${path}()`),
    ];
  }
}

export function typeBreaks(before: TypeGraph, after: TypeGraph): string[] {
  const comparison = new Comparison(before, after);
  const breaks = (['given', 'taken'] as const).flatMap((flow) =>
    Object.entries(before[flow]).flatMap(([name, old]) =>
      name in after[flow] ? comparison.types(old, after[flow][name], flow, name) : [`${name} is gone`],
    ),
  );
  return [...new Set(breaks)];
}
