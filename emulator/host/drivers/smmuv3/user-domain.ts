/** A first stage that a user keeps, in the structures of Linux's iommufd.h: two doublewords of an STE, and commands. */
import { wordsOf } from '../../../../devices/core/layout.js';
import { COMMAND_BYTES, commandNameOf, COMMANDS, encodeCommand } from '../../../../iommu/smmuv3/layouts/commands.js';
import { STE } from '../../../../iommu/smmuv3/layouts/structures.js';
import { copyDriverData, copyStructure, HostError } from '../../errno.js';
import type { TypedData, UserDomain } from '../driver.js';
import type { SteFields } from './context-table.js';
import type { SmmuDomain } from './domain.js';
import type { Hardware } from './hardware.js';

const IOMMU_HWPT_DATA_ARM_SMMUV3 = 2;
const IOMMU_VIOMMU_INVALIDATE_DATA_ARM_SMMUV3 = 1;
const USER_STE_BYTES = 16;

const STAGE1_FIELDS = ['S1Fmt', 'S1ContextPtr', 'S1CDMax', 'S1DSS', 'S1CIR', 'S1COR', 'S1CSH', 'S1STALLD'] as const;

/** A master that is attached. The user's commands go to all of them, whatever StreamID they name. */
export interface UserDomainClient {
  readonly streamIds: readonly number[];
  sendAtcInvalidations(commands: Uint32Array[]): void;
}

export class SmmuUserDomain implements UserDomain {
  readonly config: 'abort' | 'bypass' | 'stage1';
  readonly stage1Fields: SteFields;
  readonly wantsAts: boolean;
  readonly clients = new Set<UserDomainClient>();

  constructor(
    private readonly hardware: Hardware,
    readonly parent: SmmuDomain,
    { type, bytes }: TypedData,
    readonly recoverable: boolean,
  ) {
    if (type !== IOMMU_HWPT_DATA_ARM_SMMUV3) throw new HostError('EINVAL', `data of type ${type} is not for an SMMUv3`);
    const words = STE.encode({}, wordsOf(copyDriverData(bytes, USER_STE_BYTES)));
    const config = STE.V.isSet(words) ? STE.Config.nameOf(STE.Config.get(words)) : 'abort';
    const allowed = Object.fromEntries([...STAGE1_FIELDS, 'V', 'Config', 'EATS'].map((name) => [name, 0]));
    const hasOthers = STE.V.isSet(words) && STE.encode(allowed, words).some((word) => word !== 0);
    if ((config !== 'abort' && config !== 'bypass' && config !== 'stage1') || hasOthers)
      throw new HostError('EIO', "the STE has settings that are not the first stage's");
    this.config = config;
    this.stage1Fields = Object.fromEntries(STAGE1_FIELDS.map((name) => [name, STE[name].get(words)]));
    this.wantsAts = config === 'stage1' && STE.EATS.get(words) === STE.EATS.values.full;
  }

  invalidate({ type, bytes }: TypedData): void {
    if (type !== IOMMU_VIOMMU_INVALIDATE_DATA_ARM_SMMUV3)
      throw new HostError('EINVAL', `invalidations of type ${type} are not for an SMMUv3`);
    if (bytes.length === 0) return;
    const words = wordsOf(copyStructure(bytes, COMMAND_BYTES));
    const name = commandNameOf(words);
    const { commands } = this.hardware;
    switch (name) {
      case 'CMD_TLBI_NSNH_ALL':
        return this.invalidateStage1();
      case 'CMD_TLBI_NH_ALL':
      case 'CMD_TLBI_NH_ASID':
      case 'CMD_TLBI_NH_VA':
      case 'CMD_TLBI_NH_VAA':
        COMMANDS[name].VMID.set(words, this.parent.id);
        return commands.run([words]);
      case 'CMD_CFGI_CD':
      case 'CMD_CFGI_CD_ALL': {
        const streamIds = [...this.clients].flatMap((client) => client.streamIds);
        return commands.run(streamIds.map((StreamID) => COMMANDS[name].encode({ StreamID }, words)));
      }
      case 'CMD_ATC_INV':
        for (const client of this.clients) client.sendAtcInvalidations([words]);
        return;
      default:
        throw new HostError('EIO', `${name ?? 'an unknown command'} is not an invalidation that a user may ask for`);
    }
  }

  destroy(): void {
    this.invalidateStage1();
  }

  private invalidateStage1(): void {
    this.hardware.commands.run([encodeCommand('CMD_TLBI_NH_ALL', { VMID: this.parent.id })]);
  }
}
