/** The power management capability, with states D0 and D3hot. */
import type { RegisterFile } from '../../core/register-file.js';
import type { PciFunction } from '../function.js';
import { CAPABILITY_ID, PM } from '../registers/index.js';

const { PowerState } = PM.Control;
const { D0, D3hot } = PowerState.values;

/** @param softReset Whether the way back to D0 resets the function. */
export function addPowerManagement(owner: PciFunction, softReset: boolean): RegisterFile {
  const file = owner.config.addCapability(CAPABILITY_ID.pm, PM);
  file.preset(PM.Control.NoSoftReset, !softReset);
  // §7.5.2.2: a write of a state that the function does not have is discarded.
  file.acceptWhen(PM.Control, (write) => [D0, D3hot].includes(write.written(PowerState)));
  file.onWrite(PM.Control, (write) => {
    if (softReset && write.before(PowerState) === D3hot && file.get(PowerState) === D0) owner.reset('d3hot');
  });
  return file;
}
