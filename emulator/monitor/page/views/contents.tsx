/** What a recorded run holds. It stands where a machine has its domains, since a trace has no memory to walk. */
import type { VNode } from 'preact';
import { useMemo } from 'preact/hooks';
import { TRACE_KINDS } from '../../../../devices/core/trace.js';
import type { Run } from '../model/run.js';
import { formatBytes, formatCount } from './format.js';
import { List } from './list.js';
import { Empty, Panel } from './panel.js';

interface Props {
  readonly run: Run;
  readonly device?: string;
  readonly onDevice: (id: string) => void;
}

export function ContentsPanel({ run, device, onDevice }: Props): VNode {
  const transfers = useMemo(() => [...run.transfers.values()].sort((a, b) => b.transfers - a.transfers), [run]);
  const tools = <span class="muted summary">a trace holds events, and no address maps</span>;
  return (
    <Panel area="contents" title="Recorded" tools={tools}>
      <dl class="kinds">
        {TRACE_KINDS.map((kind) => (
          <div key={kind}>
            <dt>{kind}</dt>
            <dd>{formatCount(run.countOf(kind))}</dd>
          </div>
        ))}
      </dl>
      <div class="transfers">
        <div class="heads">
          <span>DMA by device</span> <span>transfers</span> <span>failed</span> <span>read</span> <span>written</span>
        </div>
        {transfers.length === 0 && <Empty>No device made a transfer.</Empty>}
        <List
          label="DMA by device"
          items={transfers}
          rowHeight={22}
          selected={transfers.findIndex((each) => each.device === device)}
          onSelect={(each) => onDevice(each.device)}
        >
          {(each) => (
            <>
              <b>{each.device}</b>
              <span>{formatCount(each.transfers)}</span>
              <span class={each.faulted > 0 ? 'failure' : undefined}>{formatCount(each.faulted)}</span>
              <span>{formatBytes(each.bytesRead)}</span>
              <span>{formatBytes(each.bytesWritten)}</span>
            </>
          )}
        </List>
      </div>
    </Panel>
  );
}
