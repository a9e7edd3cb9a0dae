/** The answer to an ATS Translation Request (SMMUv3 §3.9.1.2, §13.7.1). */
import type { TranslationCompletion, TranslationRequest } from '../../../devices/core/ats.js';
import { alignDown } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { CacheEntry } from '../../common/cache.js';
import type { EventName } from '../layouts/events.js';
import { outputPage, type Leaf } from './page-table.js';
import { ANY_WRITE, atPrivilege, EXECUTE, READ, WRITE } from './permissions.js';
import { Fault, type Transaction } from './transaction.js';
import { VIRTUAL_PAGES } from './translator.js';

const TRANSLATION_RELATED: readonly EventName[] = ['F_TRANSLATION', 'F_ADDR_SIZE', 'F_ACCESS', 'F_PERMISSION'];

/** A device may write only to what is dirty already, since the SMMU will not see the write. */
function grantable(entry: CacheEntry<Leaf> | undefined): number {
  if (!entry) return ~0;
  return entry.value.clean ? entry.value.permissions & ~ANY_WRITE : entry.value.permissions;
}

/** @param smallest The pages in the SMMU's smallest granule, which is the smallest translation unit. */
export function completionOf(
  request: TranslationRequest,
  { stream, stage1, stage2, page, privileged }: Transaction,
  result: number | Fault,
  smallest: number,
): TranslationCompletion {
  const prefixed = request.pasid !== NO_PASID;
  const flags = { privileged: prefixed && request.privileged, global: false, untranslatedOnly: false };
  if (result instanceof Fault) {
    if (!result.event || result.event === 'F_BAD_ATS_TREQ') return 'unsupported-request';
    if (!TRANSLATION_RELATED.includes(result.event)) return 'completer-abort';
    return { page: 0, pages: smallest, read: false, write: false, execute: false, ...flags };
  }

  const may = (right: number): boolean =>
    (grantable(stage1) & grantable(stage2) & atPrivilege(right, privileged)) !== 0;
  const override = stream?.value.execute;
  const read = may(override ? EXECUTE : READ);
  const execute = prefixed && request.execute && read && (override !== undefined || may(EXECUTE));
  const pages = stage1 || stage2 ? Math.min(stage1?.span ?? Infinity, stage2?.span ?? Infinity) : smallest;
  const ipa = stage1 ? outputPage(stage1, page % VIRTUAL_PAGES) : page;
  const output = stream?.value.ats === 'split' ? ipa : result;
  return { page: alignDown(output, pages), pages, read, write: may(WRITE), execute, ...flags };
}
