/** The admin command set (§5). */
import { accessFeature, ioQueueCount } from './features.js';
import { identify, logPage } from './identify.js';
import {
  ADMIN_OPCODE,
  COMMAND,
  CommandError,
  CREATE_CQ,
  CREATE_SQ,
  DELETE_QUEUE,
  GET_LOG_PAGE,
  refuseIf,
} from './layouts.js';
import { ADMIN_QUEUE } from './queues.js';
import { complete, MAX_ASYNC_REQUESTS, MAX_QUEUE_ENTRIES, MAX_TRANSFER, type Session, type Work } from './session.js';
import { PRIMARY_ID } from './subsystem.js';

/** Commands run one at a time, so an Abort never finds its command under way. */
const NOT_ABORTED = 1;

export function adminCommand(session: Session, command: Uint32Array): Work {
  const { queues, subsystem } = session;
  refuseIf(COMMAND.PSDT.isSet(command), 'invalidField');
  switch (COMMAND.OPC.get(command)) {
    case ADMIN_OPCODE.createCq: {
      const vector = CREATE_CQ.IEN.isSet(command) ? CREATE_CQ.IV.get(command) : undefined;
      const queue = newQueue(session, command, queues.completion);
      refuseIf(vector !== undefined && vector >= session.vectors, 'invalidVector');
      queues.addCompletion(...queue, vector);
      return complete();
    }
    case ADMIN_OPCODE.createSq: {
      const completionQueue = CREATE_SQ.CQID.get(command);
      refuseIf(completionQueue === ADMIN_QUEUE || !queues.completion.has(completionQueue), 'invalidCompletionQueue');
      queues.addSubmission(...newQueue(session, command, queues.submission), completionQueue);
      return complete();
    }
    case ADMIN_OPCODE.deleteCq: {
      const id = DELETE_QUEUE.QID.get(command);
      refuseIf(id === ADMIN_QUEUE || !queues.completion.has(id), 'invalidQueueId');
      refuseIf(
        [...queues.submission.values()].some((queue) => queue.completionQueue === id),
        'invalidQueueDeletion',
      );
      queues.completion.delete(id);
      return complete();
    }
    case ADMIN_OPCODE.deleteSq: {
      const id = DELETE_QUEUE.QID.get(command);
      refuseIf(id === ADMIN_QUEUE || !queues.submission.delete(id), 'invalidQueueId');
      return complete();
    }
    case ADMIN_OPCODE.identify:
      return { kind: 'toHost', data: identify(session, command) };
    case ADMIN_OPCODE.getLogPage:
      return { kind: 'toHost', data: readLog(session, command) };
    case ADMIN_OPCODE.getFeatures:
      return complete(accessFeature(session, command, false));
    case ADMIN_OPCODE.setFeatures:
      return complete(accessFeature(session, command, true));
    case ADMIN_OPCODE.abort:
      return complete(NOT_ABORTED);
    case ADMIN_OPCODE.asyncEvent:
      refuseIf(session.asyncRequests.length === MAX_ASYNC_REQUESTS, 'asyncEventLimit');
      session.asyncRequests.push(COMMAND.CID.get(command));
      return { kind: 'wait' };
    case ADMIN_OPCODE.virtualization:
      refuseIf(session.controllerId !== PRIMARY_ID || subsystem.secondaries.length === 0, 'invalidOpcode');
      return complete(subsystem.manage(command));
    default:
      throw new CommandError('invalidOpcode');
  }
}

function newQueue(
  session: Session,
  command: Uint32Array,
  existing: Map<number, unknown>,
): [id: number, base: bigint, size: number] {
  const id = CREATE_SQ.QID.get(command);
  const base = CREATE_SQ.PRP1.getBig(command);
  const size = CREATE_SQ.QSIZE.get(command) + 1;
  refuseIf(id > ioQueueCount(session) || existing.has(id), 'invalidQueueId');
  refuseIf(size < 2 || size > MAX_QUEUE_ENTRIES, 'invalidQueueSize');
  refuseIf(!CREATE_SQ.PC.isSet(command), 'invalidField');
  refuseIf(base % BigInt(session.pageSize) !== 0n, 'invalidPrpOffset');
  return [id, base, size];
}

function readLog(session: Session, command: Uint32Array): Uint8Array {
  const { LID, RAE, NUMD, LPO } = GET_LOG_PAGE;
  const page = logPage(session, command);
  const length = 4 * (NUMD.get(command) + 1);
  const offset = LPO.get(command);
  refuseIf(length > MAX_TRANSFER || offset > page.length || offset % 4 !== 0, 'invalidField');
  if (LID.get(command) === LID.values.error && !RAE.isSet(command)) session.errorEvent = undefined;
  return Buffer.concat([page.subarray(offset)], length);
}
