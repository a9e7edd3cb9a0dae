/** The panel that shows one walk: that of a fault or a finding, or of an access that the user asked about. */
import type { VNode } from 'preact';
import { useLayoutEffect, useMemo, useRef, useState } from 'preact/hooks';
import { messageOf } from '../../../../devices/core/errors.js';
import { formatTime } from '../../../../iommu/sanitizer/wording.js';
import { describeAccess, formatExplanation } from '../../../explain/text.js';
import type { Explanation } from '../../../machine/access.js';
import type { Entry } from '../model/incidents.js';
import type { Live } from '../model/live.js';
import { ExplainForm, type Question } from './explain-form.js';
import { formatCount } from './format.js';
import { Contained, Empty, Panel } from './panel.js';
import { describeEntry } from './timeline.js';
import { Verdicts, WalkView } from './walk.js';

export type Subject = { readonly entry: Entry } | { readonly question: Question };

interface Answer {
  readonly subject: Subject;
  readonly walk?: Explanation;
  readonly failure?: string;
}

/** As JSON. A trace can hold anything. */
const MAX_WALK = 500_000;

async function answerTo(subject: Subject, live?: Live): Promise<Answer> {
  try {
    if ('question' in subject) return { subject, walk: (await live?.ask('explain', subject.question))?.walk };
    await live?.fetchWalk(subject.entry);
    return { subject, walk: subject.entry.walk };
  } catch (error) {
    return { subject, failure: messageOf(error) };
  }
}

function textOf({ subject, walk }: Answer): string {
  return ['entry' in subject && subject.entry.message, walk && formatExplanation(walk)].filter(Boolean).join('\n\n');
}

function CopyButton({ answer }: { answer: Answer }): VNode {
  const [label, setLabel] = useState('Copy as text');
  const copy = (): Promise<void> =>
    navigator.clipboard.writeText(textOf(answer)).then(
      () => setLabel('Copied'),
      () => setLabel('The browser refused'),
    );
  return <button onClick={copy}>{label}</button>;
}

function Heading({ subject, walk }: Answer): VNode | null {
  if ('question' in subject) {
    return !walk ? null : (
      <p class="subject">
        <b>If {describeAccess(walk)}</b> <span class="muted">at {formatTime(walk.time)}</span>
      </p>
    );
  }
  const { entry } = subject;
  return (
    <p class="subject">
      <b class={`key ${entry.kind}`}>{entry.name}</b> <b>{describeEntry(entry)}</b>{' '}
      <span class="muted">
        {entry.iommu} at {formatTime(entry.time)}
        {entry.count > 1 && `, the first of ${formatCount(entry.count)}`}
      </span>
    </p>
  );
}

function AnswerView({ answer: { subject, walk, failure } }: { answer: Answer }): VNode {
  if (walk && JSON.stringify(walk).length > MAX_WALK) throw new Error('the walk is larger than any IOMMU makes.');
  const box = useRef<HTMLDivElement>(null);
  const message = 'entry' in subject ? subject.entry.message : undefined;
  useLayoutEffect(() => {
    const { current } = box;
    const step = message ? undefined : current?.querySelector('mark')?.parentElement;
    // Not scrollIntoView, which would move the page too.
    const below = step && current ? step.getBoundingClientRect().bottom - current.getBoundingClientRect().bottom : 0;
    current?.scrollBy(0, below > 0 ? below + 60 : 0);
  }, []);
  return (
    <>
      <Heading subject={subject} walk={walk} />
      {walk && !message && <Verdicts walk={walk} />}
      <div class="scroller" ref={box} tabIndex={0} role="group" aria-label="Steps">
        {message && <pre class="report">{message}</pre>}
        {walk && message && <Verdicts walk={walk} />}
        {walk && <WalkView walk={walk} />}
        {failure && (
          <p class="failure" role="alert">
            {failure}
          </p>
        )}
        {!walk && !failure && (
          <p class="muted">
            {message
              ? 'It names no access, so it has no walk.'
              : 'It has no walk: in a storm, only some faults get one.'}
          </p>
        )}
      </div>
    </>
  );
}

interface Props {
  readonly live?: Live;
  readonly device?: string;
  readonly subject?: Subject;
  readonly onExplain: (question: Question) => void;
}

export function InspectorPanel({ live, device, subject, onExplain }: Props): VNode {
  const [answer, setAnswer] = useState<Answer>();
  useLayoutEffect(() => {
    let wanted = true;
    if (subject) void answerTo(subject, live).then((fresh) => wanted && setAnswer(fresh));
    return () => void (wanted = false);
  }, [subject, live]);
  const given = useMemo(() => {
    const access = subject && ('question' in subject ? subject.question : subject.entry);
    return access?.device === device ? { ...access } : { device };
  }, [subject, device]);

  const tools = answer?.walk && (
    <>
      <span class="muted summary">
        the <mark>marked</mark> field decided the outcome
      </span>
      <CopyButton key={answer} answer={answer} />
    </>
  );
  return (
    <Panel area="inspector" title="Walk" tools={tools}>
      {live && (
        <ExplainForm
          devices={live.topology?.devices ?? []}
          given={given}
          disabled={!live.reachable}
          onExplain={onExplain}
        />
      )}
      {answer ? (
        <Contained key={answer}>
          <AnswerView answer={answer} />
        </Contained>
      ) : (
        <Empty>
          Select a fault or a finding on the timeline to see the walk as it was at that moment
          {live ? ', or ask above what would happen to any access.' : '.'}
        </Empty>
      )}
    </Panel>
  );
}
