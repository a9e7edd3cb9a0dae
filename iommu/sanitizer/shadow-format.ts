/** How a snapshot holds what the sanitizer remembers of a cache's entries. */
import { cacheFormat, type CacheFormat } from '../common/cache-format.js';
import type { Remembered } from './policy.js';

export function shadowFormat<Value>(format: CacheFormat<Value>): CacheFormat<Remembered<Value>> {
  return cacheFormat<Remembered<Value>>(format.descriptors, (state, remembered) => {
    const count = (name: 'doomedBy' | 'sparedBy' | 'suspectAt'): number | undefined =>
      state.optional(name, remembered?.[name], (key, value) => state.integer(key, value));
    return {
      entry: format.entry(state, 'entry', remembered?.entry),
      device: state.optional('device', remembered?.device, (name, device) => state.string(name, device)),
      currentAt: state.integer('currentAt', remembered?.currentAt),
      doomedBy: count('doomedBy'),
      sparedBy: count('sparedBy'),
      suspectAt: count('suspectAt'),
      overtook: state.optional('overtook', remembered?.overtook, (name, value) => state.boolean(name, value)),
    };
  });
}
