/** An explanation: the outcome, each step that led to it, and what the caches hold. */
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import type { CachedEntry, Outcome, Step } from '../../../../iommu/common/explanation.js';
import { formatTime } from '../../../../iommu/sanitizer/wording.js';
import type { Explanation } from '../../../machine/access.js';

function Verdict({ outcome, lead, target }: { outcome: Outcome; lead?: string; target?: string }): VNode {
  const { result, fault, physical, reason, section } = outcome;
  return (
    <div class={`verdict ${result}`}>
      <b>
        {lead} {result}
        {fault && `: ${fault}`} {physical && <code>→ {physical}</code>} {target && `(${target})`}
      </b>
      <p>
        {reason} {section && <span class="muted">{section}</span>}
      </p>
    </div>
  );
}

const isZero = (value: string): boolean => /^(0x)?0+$/.test(value);

function StepView({ step }: { step: Step }): VNode {
  const { name, address, raw, reserved, note, decisive, steps } = step;
  const [all, setAll] = useState(false);
  const fields = Object.entries(step.fields);
  const shown = fields.filter(([field, value]) => all || field === decisive || !isZero(value));
  const words = raw?.slice(
    0,
    all
      ? undefined
      : Math.max(
          0,
          raw.findLastIndex((word) => !isZero(word)),
        ) + 1,
  );
  return (
    <li class={decisive === undefined ? 'step' : 'step decisive'}>
      <p>
        {(all || shown.length < fields.length) && (
          <button class="link" title="Fields that are zero" aria-expanded={all} onClick={() => setAll(!all)}>
            {all ? 'hide zeros' : `+${fields.length - shown.length} zero`}
          </button>
        )}
        <b>{name}</b> {address && <code class="muted">{address}</code>} {note && <span>{note}</span>}
      </p>
      <div class="fields">
        {words && <code class="raw">{words.join(' ')}</code>}
        {shown.map(([field, value]) => {
          const Tag = field === decisive ? 'mark' : 'span';
          return (
            <Tag key={field} title={field === decisive ? 'This field decided the outcome.' : undefined}>
              <span class="name">{field}</span> {value}
            </Tag>
          );
        })}
        {decisive !== undefined && !Object.hasOwn(step.fields, decisive) && <mark>{decisive}</mark>}
        {reserved?.length ? <span class="failure">reserved bits set: {reserved.join(', ')}</span> : null}
      </div>
      {steps && <Steps steps={steps} />}
    </li>
  );
}

function Steps({ steps }: { steps: Step[] }): VNode {
  return (
    <ol class="steps">
      {steps.map((step, index) => (
        <StepView key={index} step={step} />
      ))}
    </ol>
  );
}

function Cached({ entry }: { entry: CachedEntry }): VNode {
  const { cache, covers, holds, time, changes } = entry;
  return (
    <li>
      <b>{cache}</b> {changes.length > 0 && <span class="tag stale">stale</span>} {covers}: {holds}{' '}
      {time !== undefined && <span class="muted">read at {formatTime(time)}</span>}
      {changes.map(({ name, address, then, now, fields }, index) => (
        <pre key={index}>{`${name} at ${address}\n  then ${then}\n  now  ${now}\n  ${fields.join(', ')}`}</pre>
      ))}
    </li>
  );
}

export function Verdicts({ walk }: { walk: Explanation }): VNode {
  return (
    <>
      <Verdict outcome={walk.outcome} target={walk.target} lead={walk.cachedOutcome && 'By the tables,'} />
      {walk.cachedOutcome && <Verdict outcome={walk.cachedOutcome} lead="By the caches, which the device would use," />}
      {walk.iommuOutcome && <Verdict outcome={walk.iommuOutcome} lead={`If it reached ${walk.iommu},`} />}
    </>
  );
}

export function WalkView({ walk }: { walk: Explanation }): VNode {
  return (
    <>
      <Steps steps={walk.steps} />
      <h3>In the caches</h3>
      {walk.caches.length === 0 && <p class="muted">Nothing that this access would use.</p>}
      <ul class="cached">
        {walk.caches.map((entry, index) => (
          <Cached key={index} entry={entry} />
        ))}
      </ul>
    </>
  );
}
