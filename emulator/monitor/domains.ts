/** For the monitor's clients, which get the domains page by page. It runs in a browser too. */
import type { Domain, ResultOf } from './protocol.js';

export function domainKey({ iommu, label }: Domain): string {
  return `${iommu} ${label}`;
}

export async function allDomains(ask: (from: number) => Promise<ResultOf<'domains'>>): Promise<Domain[]> {
  const joined = new Map<string, Domain>();
  for (let from: number | undefined = 0; from !== undefined;) {
    const page: ResultOf<'domains'> = await ask(from);
    for (const domain of page.domains) {
      const known = joined.get(domainKey(domain));
      if (known) known.users.push(...domain.users);
      else joined.set(domainKey(domain), domain);
    }
    from = page.next;
  }
  return [...joined.values()];
}
