/** One domain's mappings, as a drawing and as a table. */
import type { VNode } from 'preact';
import { useEffect, useMemo, useRef, useState } from 'preact/hooks';
import { hex } from '../../../../devices/core/bits.js';
import { messageOf } from '../../../../devices/core/errors.js';
import type { Domain, Hex, MappedRange } from '../../protocol.js';
import { unlessSame, type Live } from '../model/live.js';
import { poll } from '../model/poll.js';
import type { Question } from './explain-form.js';
import { formatBytes, plural } from './format.js';
import { List } from './list.js';
import { Empty } from './panel.js';

type User = Domain['users'][number];

interface Page {
  readonly mappings: MappedRange[];
  readonly next?: Hex;
}

const PAGE_SIZE = 500;
/** The monitor bounds the work of one request, so a sparse domain takes several. */
const REQUESTS_A_PAGE = 16;
const WIDTH = 1000;
/** At each end of the drawing, as a share of a page's width. */
const MARGIN = 0.5;

async function readPage(live: Live, user: User, from: Hex): Promise<Page> {
  const mappings: MappedRange[] = [];
  let next: Hex | undefined = from;
  for (let count = 0; next && count < REQUESTS_A_PAGE && mappings.length < PAGE_SIZE; count++) {
    const part: Page = await live.ask('map', { ...user, from: next, limit: PAGE_SIZE - mappings.length });
    mappings.push(...part.mappings);
    next = part.next;
  }
  return { mappings, next };
}

function accessOf({ read, write }: MappedRange): string {
  return `${read ? 'r' : ''}${write ? 'w' : ''}` || 'none';
}

const lastOf = (start: Hex, size: Hex): Hex => hex(BigInt(start) + BigInt(size) - 1n);

/** Where each mapping lies on one side. Sizes and gaps go by their logarithm, or a page would not show beside a GiB. */
function placesOn(
  side: 'iova' | 'physical',
  mappings: MappedRange[],
): { places: Map<MappedRange, number[]>; ends: Hex[] } {
  const sorted = mappings.toSorted((a, b) => Number(BigInt(a[side]) - BigInt(b[side])));
  const weight = (bytes: bigint): number => Math.log2(1 + Number(bytes) / 4096);
  const places = new Map<MappedRange, number[]>();
  let reached = BigInt(sorted[0][side]);
  let x = MARGIN;
  for (const mapping of sorted) {
    const [start, size] = [BigInt(mapping[side]), BigInt(mapping.size)];
    if (places.size > 0) x += 0.1 + (start > reached ? weight(start - reached) / 6 : 0);
    places.set(mapping, [x, (x += weight(size))]);
    if (start + size > reached) reached = start + size;
  }
  for (const [mapping, place] of places)
    places.set(
      mapping,
      place.map((edge) => (edge / (x + MARGIN)) * WIDTH),
    );
  return { places, ends: [sorted[0][side], hex(reached - 1n)] };
}

function Ribbons({ mappings, selected }: { mappings: MappedRange[]; selected?: MappedRange }): VNode {
  const { above, below, shape, paths } = useMemo(() => {
    const [above, below] = [placesOn('iova', mappings), placesOn('physical', mappings)];
    const shape = (mapping: MappedRange): { bars: string; ribbon: string } => {
      const [a, b] = above.places.get(mapping) ?? [];
      const [c, d] = below.places.get(mapping) ?? [];
      const ribbon = `M${a} 8C${a} 28 ${c} 28 ${c} 48H${d}C${d} 28 ${b} 28 ${b} 8z`;
      return { bars: `M${a} 0H${b}V8H${a}zM${c} 48H${d}V56H${c}z`, ribbon };
    };
    const paths = [...new Set(mappings.map(accessOf))].map((access) => {
      const shapes = mappings.filter((each) => accessOf(each) === access).map(shape);
      return (
        <g key={access} class={`access-${access}`}>
          <path class="ribbon" d={shapes.map(({ ribbon }) => ribbon).join('')} />
          <path d={shapes.map(({ bars }) => bars).join('')} />
        </g>
      );
    });
    return { above, below, shape, paths };
  }, [mappings]);
  const axis = (name: string, [first, last]: Hex[]): VNode => (
    <div class="ends">
      <code>{first}</code> {name} <code>{last}</code>
    </div>
  );
  return (
    <figure class="ribbons">
      {axis('I/O virtual addresses', above.ends)}
      <svg aria-hidden viewBox={`0 0 ${WIDTH} 56`} preserveAspectRatio="none">
        <path class="track" d={`M0 0H${WIDTH}V8H0zM0 48H${WIDTH}V56H0z`} />
        {paths}
        {selected && <path class="picked" d={Object.values(shape(selected)).join('')} />}
      </svg>
      {axis('physical addresses (not to scale)', below.ends)}
    </figure>
  );
}

interface Props {
  readonly live: Live;
  readonly user: User;
  readonly onExplain: (question: Question) => void;
}

export function AddressMap({ live, user, onExplain }: Props): VNode {
  const [starts, setStarts] = useState<Hex[]>(['0x0']);
  const [page, setPage] = useState<Page>();
  const [failure, setFailure] = useState<string>();
  const [chosen, setChosen] = useState<Hex>();
  const latest = useRef(user);
  latest.current = user;
  const from = starts[starts.length - 1];

  useEffect(() => {
    let wanted = true;
    const poller = poll(1500, async () => {
      if (document.hidden) return;
      try {
        const fresh = await readPage(live, latest.current, from);
        if (wanted) setPage((old) => unlessSame(old, fresh));
        setFailure(undefined);
      } catch (error) {
        setFailure(messageOf(error));
      }
    });
    return () => {
      wanted = false;
      poller.stop();
    };
  }, [live, from]);

  if (!page) return <Empty>{failure ?? 'Reading the tables…'}</Empty>;
  const { mappings, next } = page;
  const selected = mappings.findIndex(({ iova }) => iova === chosen);
  const select = ({ iova, read }: MappedRange): void => {
    setChosen(iova);
    onExplain({ ...user, address: iova, write: !read });
  };
  const paged = next !== undefined || starts.length > 1;
  if (mappings.length === 0 && !paged) return <Empty>Nothing is mapped in this domain.</Empty>;
  return (
    <>
      {mappings.length > 0 && <Ribbons mappings={mappings} selected={mappings[selected]} />}
      <div class="mappings">
        <div class="heads">
          <span>IOVA</span> <span>physical</span> <span>size</span> <span>access</span>
        </div>
        <List label="Mappings" items={mappings} rowHeight={20} selected={selected} reveal={chosen} onSelect={select}>
          {(mapping) => (
            <>
              <code>
                {mapping.iova}
                <span class="muted">–{lastOf(mapping.iova, mapping.size)}</span>
              </code>
              <code>{mapping.physical}</code>
              <span>{formatBytes(Number(mapping.size))}</span>
              <span class={`key access-${accessOf(mapping)}`}>{accessOf(mapping)}</span>
            </>
          )}
        </List>
      </div>
      <footer class="legend">
        <span class="muted summary">
          {plural(mappings.length, 'range')}, {formatBytes(mappings.reduce((sum, { size }) => sum + Number(size), 0))}
          {paged ? ` from ${from}` : '. Select one to see its walk.'}
        </span>
        {paged && (
          <>
            <button disabled={starts.length === 1} onClick={() => setStarts(starts.slice(0, -1))}>
              Lower
            </button>
            <button disabled={!next || next === from} onClick={() => next && setStarts([...starts, next])}>
              Higher
            </button>
          </>
        )}
      </footer>
    </>
  );
}
