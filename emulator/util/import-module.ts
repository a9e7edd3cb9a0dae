/** Imports what is not part of the bundle, which as a plain script cannot do so itself. The build swaps this file. */
export function importModule(specifier: string): Promise<unknown> {
  return import(specifier);
}
