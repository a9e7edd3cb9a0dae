import type { VNode } from 'preact';
import { useMemo, useState } from 'preact/hooks';
import { domainKey } from '../../domains.js';
import type { Domain } from '../../protocol.js';
import type { Live } from '../model/live.js';
import { AddressMap } from './address-map.js';
import type { Question } from './explain-form.js';
import { formatCount, plural } from './format.js';
import { List } from './list.js';
import { Empty, Panel } from './panel.js';

interface Props {
  readonly live: Live;
  readonly device?: string;
  readonly onDevice: (id: string) => void;
  readonly onExplain: (question: Question) => void;
}

const ROW_HEIGHT = 22;
/** Half a row shows that there are more, where scroll bars hide. */
const ROWS = 5.5;
const NAMED_USERS = 3;

function usersOf({ users }: Domain): string {
  const names = users
    .slice(0, NAMED_USERS)
    .map(({ device, pasid }) => (pasid === undefined ? device : `${device} PASID ${pasid}`));
  const rest = users.length - names.length;
  return `${names.join(', ')}${rest > 0 ? ` and ${formatCount(rest)} more` : ''}`;
}

export function DomainsPanel({ live, device, onDevice, onExplain }: Props): VNode {
  const domains = live.domains ?? [];
  const [chosen, setChosen] = useState<string>();
  const selected = useMemo(() => {
    if (device === undefined)
      return Math.max(
        0,
        domains.findIndex(({ kind }) => kind === 'translated'),
      );
    const serves = ({ users }: Domain): boolean => users.some((user) => user.device === device);
    const index = domains.findIndex((domain) => serves(domain) && domainKey(domain) === chosen);
    return index < 0 ? domains.findIndex(serves) : index;
  }, [domains, device, chosen]);
  const domain = selected < 0 ? undefined : domains.at(selected);
  const user = domain && (domain.users.find((each) => each.device === device) ?? domain.users[0]);

  const select = (picked: Domain): void => {
    setChosen(domainKey(picked));
    if (!picked.users.some((each) => each.device === device)) onDevice(picked.users[0].device);
  };
  const tools = (
    <span class="muted summary">{plural(domains.length, 'domain')}, as the tables in memory show them</span>
  );
  return (
    <Panel area="domains" title="Domains" tools={tools}>
      <div class="domain-list" style={{ height: `${Math.min(ROWS, domains.length) * ROW_HEIGHT}px` }}>
        <List label="Domains" items={domains} rowHeight={ROW_HEIGHT} selected={selected} onSelect={select}>
          {(each) => (
            <>
              <b title={usersOf(each)}>{usersOf(each)}</b>
              <span class="muted" title={`${each.iommu}: ${each.label}`}>
                {each.label}
              </span>
              {each.kind !== 'translated' && <span class={`tag ${each.kind}`}>{each.kind}</span>}
            </>
          )}
        </List>
      </div>
      {domain?.kind === 'translated' && user ? (
        <AddressMap key={domainKey(domain)} live={live} user={user} onExplain={onExplain} />
      ) : (
        <Empty>
          {domain?.kind === 'bypassed' && 'Nothing is translated: a device in this domain reaches all of memory.'}
          {domain?.kind === 'blocked' && 'Nothing gets through: a device in this domain reaches no memory.'}
          {!domain && live.domains && `${device ?? 'This machine'} has no domain.`}
        </Empty>
      )}
    </Panel>
  );
}
