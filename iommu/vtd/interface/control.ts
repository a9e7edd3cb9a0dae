/** GCMD and GSTS (VT-d 4.1, §11.4.4). A command is complete when its write returns. */
import type { RegisterField } from '../../../devices/core/register.js';
import { GCMD, GSTS, IRTA, RTADDR } from '../layouts/registers.js';
import type { Parts } from '../parts.js';
import type { Faults } from './faults.js';
import type { InvalidationQueue } from './invalidation-queue.js';

export function connectGlobalCommands(parts: Parts, queue: InvalidationQueue, faults: Faults): void {
  const { registers, features, caches, root, interruptTable } = parts;
  const complain = (message: string): void => parts.violate('register-sequence', '§11.4.4.1', message);
  const { enhancedRootPointers: enhanced, interruptRemapping, queuedInvalidation } = features;

  function setRootPointer(): void {
    const mode = registers.get(RTADDR.TTM);
    if (registers.isSet(GSTS.TES) && mode !== root.mode && !enhanced) {
      complain('RTADDR.TTM changed while translation is enabled, which needs CAP.ESRTPS');
    }
    root.address = registers.get(RTADDR.RTA);
    root.mode = mode;
    if (enhanced) caches.clearForDma();
    parts.audit?.pointerSet('SRTP');
    registers.set(GSTS.RTPS, 1);
  }

  function setInterruptTable(): void {
    interruptTable.address = registers.get(IRTA.IRTA);
    interruptTable.entries = 2 << registers.get(IRTA.S);
    interruptTable.x2apic = registers.isSet(IRTA.EIME);
    if (enhanced) caches.interruptEntries.clear();
    parts.audit?.pointerSet('SIRTP');
    registers.set(GSTS.IRTPS, 1);
  }

  function toggleTranslation(): void {
    const on = toggle(GSTS.TES);
    if (on && !registers.isSet(GSTS.RTPS)) complain('translation was enabled before a root table was set');
    if (on) return;
    if (enhanced) caches.clearForDma();
    parts.audit?.disabled();
  }

  function toggleRemapping(): void {
    const on = toggle(GSTS.IRES);
    if (on && !registers.isSet(GSTS.IRTPS)) complain('interrupt remapping was enabled before a table was set');
    if (!on && enhanced) caches.interruptEntries.clear();
  }

  function toggle(status: RegisterField): boolean {
    registers.set(status, !registers.isSet(status));
    return registers.isSet(status);
  }

  registers.onWrite(GCMD, (write) => {
    const changes = (command: RegisterField, status: RegisterField): boolean =>
      write.covers(command) && write.written(command) !== registers.get(status);
    const steps = [
      write.written(GCMD.SRTP) && setRootPointer,
      interruptRemapping && write.written(GCMD.SIRTP) && setInterruptTable,
      changes(GCMD.TE, GSTS.TES) && toggleTranslation,
      queuedInvalidation &&
        changes(GCMD.QIE, GSTS.QIES) &&
        (() => (registers.isSet(GSTS.QIES) ? queue.disable() : queue.enable())),
      interruptRemapping && changes(GCMD.IRE, GSTS.IRES) && toggleRemapping,
      interruptRemapping && changes(GCMD.CFI, GSTS.CFIS) && (() => toggle(GSTS.CFIS)),
    ].filter((step) => typeof step === 'function');
    if (steps.length > 1) complain('one write to GCMD gave several commands');
    for (const step of steps) step();
    if (steps.length > 0) parts.audit?.live.refresh('GCMD');
    if (!registers.isSet(GSTS.TES) && !registers.isSet(GSTS.IRES)) faults.next = 0;
  });
}
