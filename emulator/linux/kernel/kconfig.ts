/** The options in a kernel's .config or a fragment of one, without their CONFIG_ prefix. One that is not set is `n`. */
export function parseConfig(text: string): Map<string, string> {
  const lines = text.matchAll(/^(?:CONFIG_(\w+)=(.*)|# CONFIG_(\w+) is not set)$/gm);
  return new Map([...lines].map(([, name, value, unset]) => (unset ? [unset, 'n'] : [name, value])));
}

/** Kconfig silently drops an option whose dependencies are not met. This lists each one that it dropped or changed. */
export function unmetOptions(wanted: string, actual: string): string[] {
  const options = parseConfig(actual);
  return [...parseConfig(wanted)]
    .map(([name, value]) => ({ name, value, got: options.get(name) ?? 'n' }))
    .filter(({ value, got }) => value !== got)
    .map(({ name, value, got }) => `CONFIG_${name} is ${got}, not ${value}`);
}
