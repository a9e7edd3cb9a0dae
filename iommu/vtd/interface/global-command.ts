/** GCMD and GSTS (VT-d 4.1, §11.4.4). A command is complete when its write returns. */
import type { RegisterField } from '../../../devices/core/register.js';
import { GCMD, GSTS, IRTA, RTADDR } from '../layouts/registers.js';
import type { FaultLog } from './fault-log.js';
import type { InvalidationQueue } from './invalidation-queue.js';
import type { Parts } from './parts.js';

export function connectGlobalCommands(parts: Parts, queue: InvalidationQueue, faults: FaultLog): void {
  const { file, features, caches, root, interruptTable } = parts;
  const complain = (message: string): void => parts.violate('register-sequence', '§11.4.4.1', message);
  const { enhancedRootPointers: enhanced, interruptRemapping, queuedInvalidation } = features;

  function setRootPointer(): void {
    const mode = file.get(RTADDR.TTM);
    if (file.isSet(GSTS.TES) && mode !== root.mode && !enhanced) {
      complain('RTADDR.TTM changed while translation is enabled, which needs CAP.ESRTPS');
    }
    root.address = file.get(RTADDR.RTA);
    root.mode = mode;
    if (enhanced) caches.clearForDma();
    parts.audit?.pointerSet('SRTP');
    file.set(GSTS.RTPS, 1);
  }

  function setInterruptTable(): void {
    interruptTable.address = file.get(IRTA.IRTA);
    interruptTable.entries = 2 << file.get(IRTA.S);
    interruptTable.x2apic = file.isSet(IRTA.EIME);
    if (enhanced) caches.interruptEntries.clear();
    parts.audit?.pointerSet('SIRTP');
    file.set(GSTS.IRTPS, 1);
  }

  function toggleTranslation(): void {
    const on = toggle(GSTS.TES);
    if (on && !file.isSet(GSTS.RTPS)) complain('translation was enabled before a root table was set');
    if (on) return;
    if (enhanced) caches.clearForDma();
    parts.audit?.disabled();
  }

  function toggleRemapping(): void {
    const on = toggle(GSTS.IRES);
    if (on && !file.isSet(GSTS.IRTPS)) complain('interrupt remapping was enabled before a table was set');
    if (!on && enhanced) caches.interruptEntries.clear();
  }

  function toggle(status: RegisterField): boolean {
    file.set(status, !file.isSet(status));
    return file.isSet(status);
  }

  file.onWrite(GCMD, (write) => {
    const changes = (command: RegisterField, status: RegisterField): boolean =>
      write.covers(command) && write.written(command) !== file.get(status);
    const steps = [
      write.written(GCMD.SRTP) && setRootPointer,
      interruptRemapping && write.written(GCMD.SIRTP) && setInterruptTable,
      changes(GCMD.TE, GSTS.TES) && toggleTranslation,
      queuedInvalidation &&
        changes(GCMD.QIE, GSTS.QIES) &&
        (() => (file.isSet(GSTS.QIES) ? queue.disable() : queue.enable())),
      interruptRemapping && changes(GCMD.IRE, GSTS.IRES) && toggleRemapping,
      interruptRemapping && changes(GCMD.CFI, GSTS.CFIS) && (() => toggle(GSTS.CFIS)),
    ].filter((step) => typeof step === 'function');
    if (steps.length > 1) complain('one write to GCMD gave several commands');
    for (const step of steps) step();
    if (!file.isSet(GSTS.TES) && !file.isSet(GSTS.IRES)) faults.next = 0;
  });
}
