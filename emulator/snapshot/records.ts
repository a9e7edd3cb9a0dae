/** A snapshot as a sequence of records, each of which is a frame of its file. docs/snapshots.md has the format. */
import { MiB, PAGE_SIZE } from '../../devices/core/bits.js';
import { InputError, messageOf } from '../../devices/core/errors.js';
import { State } from '../../devices/core/state.js';
import type { DeviceType } from '../../devices/endpoints/device-type.js';
import type { BuildOptions, Machine } from '../machine/machine.js';
import { decodeMessagePack, encodeMessagePack } from '../util/msgpack.js';
import { buildFrom, recipeOf } from './recipe.js';

export type SnapshotRecord =
  { readonly recipe: string } | { readonly address: number; readonly ram: Uint8Array } | { readonly state: Uint8Array };

export const MAX_PIECE = MiB;
/** Of all but RAM. It takes several times as much of the heap to restore. */
const MAX_STATE = 256 * MiB;

function isOwnRam({ description }: Machine, address: number, length: number): boolean {
  return description.ram.some(({ base, size }) => address >= base && address + length <= base + size);
}

/** The reply would never come to a restored machine. */
function checkNoDmaAwaitsClient(machine: Machine): void {
  for (const { device, page } of machine.pending.requests) {
    const region = machine.memory.find(page * PAGE_SIZE);
    if (region && !machine.ownRegions.has(region) && !region.ram)
      throw new InputError(`a DMA of ${device} is waiting for a client's reply; try again`);
  }
}

/** The records hold views of the machine's RAM, so use each before the machine goes on. */
export function* recordsOf(machine: Machine): Generator<SnapshotRecord> {
  checkNoDmaAwaitsClient(machine);
  const state = encodeMessagePack(State.save(machine));
  if (state.length > MAX_STATE) throw new InputError(`its devices and caches hold more than ${MAX_STATE / MiB} MiB`);
  yield { recipe: recipeOf(machine) };
  for (let at = 0; at < state.length; at += MAX_PIECE) yield { state: state.subarray(at, at + MAX_PIECE) };
  for (const { base, ram } of machine.memory.regions) {
    if (!ram || !isOwnRam(machine, base, 1)) continue;
    for (const { offset, bytes } of ram.contents()) yield { address: base + offset, ram: bytes };
  }
}

export function machineFrom(
  records: Iterable<unknown>,
  types: readonly DeviceType<unknown>[],
  options: BuildOptions,
): Machine {
  let machine: Machine | undefined;
  const state: Uint8Array[] = [];
  try {
    for (const record of records) {
      const { recipe, address, ram, state: piece } = Object(record) as Record<string, unknown>;
      if (!machine && typeof recipe === 'string') machine = buildFrom(parseJson(recipe), types, options);
      else if (machine && piece instanceof Uint8Array && state.length < MAX_STATE / MAX_PIECE) state.push(piece);
      else if (machine && ram instanceof Uint8Array) writeRam(machine, address, ram);
      else throw new InputError('a record is of no kind that may stand there');
    }
    if (!machine) throw new InputError('it holds no machine');
    State.restore(machine, decodeMessagePack(Buffer.concat(state)));
    return machine;
  } catch (error) {
    machine?.discard();
    throw error;
  }
}

function parseJson(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new InputError(messageOf(error));
  }
}

function writeRam(machine: Machine, address: unknown, bytes: Uint8Array): void {
  const fits = (at: number): boolean => isOwnRam(machine, at, 1) && isOwnRam(machine, at + bytes.length - 1, 1);
  if (!Number.isSafeInteger(address) || !fits(address as number)) throw new InputError('some RAM lies outside the RAM');
  machine.memory.writeBytes(address as number, bytes);
}
