/** Which field decided an outcome, and why. */
import { hex, PAGE_SIZE } from '../../../devices/core/bits.js';
import { NO_PASID } from '../../../devices/core/dma.js';
import type { Step } from '../../common/explanation.js';
import { LAST_LEVEL, STAGE1_DESCRIPTOR as S1 } from '../layouts/descriptors.js';
import type { Parts } from '../parts.js';
import { WORLD } from '../translation/caches.js';
import type { Journal, StageWalk } from '../translation/dry-run.js';
import { atPrivilege, EXECUTE, READ, stage1Permissions, WRITE, type Stage1Rules } from '../translation/permissions.js';
import { Fault, type Transaction } from '../translation/transaction.js';
import { VIRTUAL_PAGES } from '../translation/translator.js';
import { whyIllegal } from './illegal.js';
import type { Tree } from './tree.js';

/** It reads `STE.V is 0, so the stream has no valid entry`. */
export interface Verdict {
  readonly step: Step;
  readonly field: string;
  readonly consequence: string;
}

export interface Case {
  readonly parts: Parts;
  readonly transaction: Transaction;
  readonly journal: Journal;
  readonly tree: Tree;
}

export function verdictOf(facts: Case, result: number | Fault): Verdict {
  if (!(result instanceof Fault)) return passed(facts);
  const { failed } = facts.journal;
  const [owner, field] = result.field.split('.');
  if (result.details.fetchAddress !== undefined) return unreadable(facts, result.field, result.details.fetchAddress);
  if (failed && owner === 'permissions') return refused(facts, failed);
  if (failed && owner === 'descriptor') return badDescriptor(facts, failed, field);
  if (field === 'EPD1' && facts.transaction.stream?.value.world === WORLD.EL2)
    return at(facts, 'STE.STRW', 'there is no TTB1 while CR2.E2H is 0, and an address must have bit 55 clear');
  return at(facts, result.field, configured(facts, result));
}

/** @param name Of a register or a structure and its field: `STE.V`. */
function at({ tree }: Case, name: string, consequence: string): Verdict {
  const [owner, field] = name.split('.');
  return { step: tree.find(owner), field, consequence };
}

function atLeaf({ tree }: Case, walk: StageWalk, field: string, consequence: string): Verdict {
  return { step: tree.levelsOf(walk)[walk.fetches.length - 1], field, consequence };
}

/** What a walk is for. */
function subjectOf({ entry }: StageWalk): string {
  return entry === undefined ? 'the page' : `the page that holds the table entry at IPA ${hex(entry)}`;
}

function passed(facts: Case): Verdict {
  const { parts, transaction, journal } = facts;
  const walk = journal.walks.at(-1);
  if (walk) return atLeaf(facts, walk, 'Address', 'the access goes there, with the rights that it needs');
  const unchanged = 'the address passes unchanged';
  if (!parts.controls.streamTable) return at(facts, 'GBPA.ABORT', `${unchanged} while CR0.SMMUEN is 0`);
  const stream = transaction.stream?.value;
  if (!stream) return at(facts, 'CR0.ATSCHK', 'an address that the device calls translated passes unchecked');
  if (transaction.kind === 'translated') return at(facts, 'STE.EATS', 'the device is trusted to have translated');
  return stream.contexts
    ? at(facts, 'STE.S1DSS', `without a SubstreamID ${unchanged}`)
    : at(facts, 'STE.Config', unchanged);
}

/** The field that points at an entry that cannot be read. */
function unreadable(facts: Case, name: string, address: number): Verdict {
  const { journal, tree, transaction } = facts;
  const { failed } = journal;
  const consequence = `the ${failed ? `${name} descriptor` : name} would be at ${hex(address)}, where there is no RAM`;
  const foundBy = (failed ?? journal.configuration).unfinished;
  if (foundBy) return atLeaf(facts, foundBy, 'Address', consequence);
  if (!failed) {
    const pointers: Record<string, string> = {
      L1STD: 'STRTAB_BASE.ADDR',
      STE: tree.has('L1STD') ? 'L1STD.L2Ptr' : 'STRTAB_BASE.ADDR',
      L1CD: 'STE.S1ContextPtr',
      CD: tree.has('L1CD') ? 'L1CD.L2Ptr' : 'STE.S1ContextPtr',
    };
    return at(facts, pointers[name], consequence);
  }
  const last = failed.fetches.at(-1)?.descriptor;
  if (last?.name === name) {
    const flag = S1.AF.isSet(last.words) || !failed.table.setsAccessFlag ? 'DBM' : 'AF';
    return atLeaf(facts, failed, flag, 'the SMMU must update the descriptor, which is in read-only memory');
  }
  if (last) return atLeaf(facts, failed, 'Address', consequence);
  const range = transaction.context?.value.ranges.findIndex(({ table }) => table === failed.table) ?? -1;
  return at(facts, range < 0 ? 'STE.S2TTB' : `CD.TTB${range}`, consequence);
}

function badDescriptor(facts: Case, walk: StageWalk, field: string): Verdict {
  const { table, fetches } = walk;
  const { number } = table.levels[fetches.length - 1];
  const [size, flag] = table.rules.stage === 1 ? ['CD.IPS', 'CD.HA'] : ['STE.S2PS', 'STE.S2HA'];
  if (field === 'V') return atLeaf(facts, walk, field, `${subjectOf(walk)} is not mapped`);
  if (field === 'AF') return atLeaf(facts, walk, field, `${subjectOf(walk)} counts as unused, and ${flag} is 0`);
  if (field === 'Address')
    return atLeaf(facts, walk, field, `it is wider than the ${table.outputBits} bits of ${size} and IDR5.OAS`);
  const problem = number === LAST_LEVEL ? 'a page needs bit 1 set' : `the ${table.granule} granule has no blocks here`;
  return atLeaf(facts, walk, 'Type', `the descriptor is not valid: ${problem}`);
}

function refused(facts: Case, walk: StageWalk): Verdict {
  const { table, wanted } = walk;
  const privileged = wanted >= atPrivilege(READ, true);
  // An ATS request would be content with the least of its rights.
  const right = [READ, EXECUTE, WRITE].find((each) => wanted & atPrivilege(each, privileged)) ?? READ;
  if (table.rules.stage === 1) return refusedAtStage1(facts, walk, table.rules, right, privileged);
  const page = subjectOf(walk);
  if (right === EXECUTE) return atLeaf(facts, walk, 'XN', `${page} may not be executed at this privilege`);
  if (right === READ) return atLeaf(facts, walk, 'S2AP[0]', `${page} may not be read`);
  const purpose = walk.entry === undefined ? '' : ', and the SMMU cannot update its flags';
  return atLeaf(facts, walk, 'S2AP[1]', `${page} may not be written${purpose}`);
}

function refusedAtStage1(
  facts: Case,
  walk: StageWalk,
  rules: Stage1Rules,
  right: number,
  privileged: boolean,
): Verdict {
  const { words } = walk.fetches[walk.fetches.length - 1].descriptor;
  const tables = rules.hierarchical ? facts.tree.levelsOf(walk).slice(0, -1) : [];
  const limit = (field: string, consequence: string): Verdict | undefined => {
    const step = tables.find(({ fields }) => fields[field] === '1');
    return step && { step, field, consequence: `all that lies below it ${consequence}` };
  };
  const leaf = (field: string, consequence: string): Verdict => atLeaf(facts, walk, field, `the page ${consequence}`);
  const { singlePrivilege } = rules;
  const isUser = !privileged && !singlePrivilege;

  if (right === EXECUTE) {
    const name = privileged && !singlePrivilege ? 'PXN' : 'UXN';
    if (S1[name].isSet(words)) return leaf(name, 'may not be executed');
    const above = limit(`${name}Table`, 'may not be executed');
    if (above) return above;
    const clean = walk.table.setsDirtyState && S1.DBM.isSet(words);
    const userWritable = stage1Permissions(rules, words, 0, clean) & WRITE && !limit('APTable[0]', '');
    if (name === 'PXN' && userWritable)
      return leaf('AP[1]', 'is writable without privilege, and not executable with it');
    return at(facts, 'CD.WXN', 'a writable page may not be executed');
  }
  const closed = limit('APTable[0]', 'is for privileged accesses only');
  if (isUser && !S1.AP1.isSet(words)) return leaf('AP[1]', 'is for privileged accesses only');
  if (isUser && closed) return closed;
  if (privileged && !singlePrivilege && rules.pan && S1.AP1.isSet(words) && !closed)
    return at(facts, 'CD.PAN', 'a privileged access may not touch a page that has AP[1] set');
  return limit('APTable[1]', 'is read-only') ?? leaf('AP[2]', 'is read-only');
}

/** For a fault that a register or a structure decides. */
function configured({ parts, transaction, journal }: Case, { event, field }: Fault): string {
  const { streamId, substreamId, page, kind, context, stream } = transaction;
  if (event === 'C_BAD_STE' || event === 'C_BAD_CD') return whyIllegal(field, parts.features);
  if (event === 'C_BAD_STREAMID') return `the stream table has no entry for StreamID ${hex(streamId)}`;
  if (event === 'C_BAD_SUBSTREAMID') return `there is no CD for SubstreamID ${hex(Math.max(substreamId, 0))}`;
  if (event === 'F_STREAM_DISABLED')
    return substreamId === NO_PASID
      ? 'an access must have a SubstreamID'
      : 'CD 0 is for accesses without a SubstreamID';
  if (field === 'IDR5.OAS')
    return `the address is wider than the ${parts.features.oas} bits that can pass untranslated`;
  if (field === 'STE.S2PTW') return 'the SMMU may not read a table from a page that stage 2 maps as Device memory';
  if (field === 'STE.S2T0SZ') {
    const address = hex((journal.failed?.page ?? 0) * PAGE_SIZE);
    return `IPA ${address} is beyond the ${stream?.value.stage2?.inputBits} bits that stage 2 translates`;
  }
  if (event === 'F_TRANSLATION') {
    const x = page % VIRTUAL_PAGES < VIRTUAL_PAGES / 2 ? 0 : 1;
    if (field.includes('EPD')) return `no address with bit 55 ${x ? 'set' : 'clear'} is translated`;
    if (field.includes('TBI')) return `the top byte of the address must be ${x ? '0xff' : '0'}`;
    return `the address is beyond the ${context?.value.ranges[x].table?.inputBits} bits that TTB${x} translates`;
  }
  if (field === 'GBPA.ABORT') return 'every access is aborted while CR0.SMMUEN is 0';
  if (field === 'STE.Config' && stream?.value.aborts) return 'every access of the stream is aborted';
  const refusal = kind === 'translated' ? 'an address that the device calls translated' : 'a translation request';
  return `${refusal} is refused${field === 'CR0.ATSCHK' ? ' under split-stage ATS' : ''}`;
}
