/** Checks what an endpoint declares, since it may come from a user's own module. */
import { formatSize, GiB, hex, isPowerOfTwo } from '../core/bits.js';
import { InputError } from '../core/errors.js';
import { barsOf } from './bars.js';
import { msixLayout } from './capabilities/msix.js';
import type { FunctionDeclaration, PciEndpoint } from './endpoint.js';
import { BAR_COUNT } from './registers/index.js';

function need(holds: boolean, message: string): void {
  if (!holds) throw new InputError(message);
}

function needRange(name: string, value: number, min: number, max: number): void {
  const show = (bound: number): string => (bound >= 0xfffe ? hex(bound) : String(bound));
  need(
    Number.isInteger(value) && value >= min && value <= max,
    `${name} must be a whole number from ${show(min)} to ${show(max)}, not ${value}`,
  );
}

function checkFunction(declaration: FunctionDeclaration, prefix: string): void {
  const { deviceId, bars = {}, msi, msix } = declaration;
  needRange(`${prefix}deviceId`, deviceId, 0, 0xffff);
  need(typeof declaration.create === 'function', `${prefix}create must be a function that returns the model`);
  for (const { index, size, is64 } of barsOf(declaration)) {
    const name = `${prefix}bars[${index}]`;
    const largest = is64 ? 2 ** 48 : 2 * GiB;
    needRange(`the index of ${name}`, index, 0, BAR_COUNT - (is64 ? 2 : 1));
    need(
      isPowerOfTwo(size) && size >= 16 && size <= largest,
      `${name}.size must be a power of two from 16 bytes to ${formatSize(largest)}, not ${size}`,
    );
    need(!is64 || !(index + 1 in bars), `${name} has 64 bits, so it takes index ${index + 1} too`);
  }
  if (msi) need([1, 2, 4, 8, 16, 32].includes(msi.vectors), `${prefix}msi.vectors must be 1, 2, 4, 8, 16 or 32`);
  if (!msix) return;
  needRange(`${prefix}msix.vectors`, msix.vectors, 1, 2048);
  need(msix.bar in bars, `${prefix}msix.bar names BAR ${msix.bar}, which is not declared`);
  const { table, pba } = msixLayout(msix);
  for (const { start, end } of [table, pba]) {
    need(start >= 0 && start % 8 === 0, `the offsets in ${prefix}msix must be multiples of 8`);
    need(end <= bars[msix.bar].size, `${prefix}msix reaches ${hex(end)}, past the end of BAR ${msix.bar}`);
  }
  need(table.end <= pba.start || pba.end <= table.start, `in ${prefix}msix, the table and the pending bits overlap`);
}

export function checkEndpoint(endpoint: PciEndpoint): void {
  const { vendorId, classCode, conventional, ats, pri, pasid, sriov } = endpoint;
  needRange('vendorId', vendorId, 1, 0xfffe);
  needRange('classCode', classCode, 0, 0xffffff);
  checkFunction(endpoint, '');
  need(!conventional || !(ats || pri || pasid || sriov), 'a conventional function has no ATS, PRI, PASID or SR-IOV');
  need(!pri || ats === true, 'pri needs ats');
  if (pri) needRange('pri.capacity', pri.capacity, 1, 0xffff);
  if (pasid) needRange('pasid.width', pasid.width, 1, 20);
  if (!sriov) return;
  needRange('sriov.totalVfs', sriov.totalVfs, 1, 0xfffe);
  checkFunction(sriov.vf, 'sriov.vf.');
}
