/** A guest test as it waits for its turn in a boot. */
import type { GuestTest } from '../image/guest-test.js';
import type { Guest } from './guest.js';
import type { Outcome } from './jobs.js';

export interface Installed {
  readonly test: GuestTest;
  readonly command: string;
  /** The modules to load first. */
  readonly modules: readonly string[];
  /** Has the last word on the outcome, unless the guest has ended. */
  conclude?(outcome: Outcome, guest: Guest): Promise<Conclusion>;
}

/** A test that is in the initramfs, or one whose outcome is already known. */
export type Prepared = Installed | { readonly test: GuestTest; readonly outcome: Outcome };

export interface Conclusion extends Outcome {
  /** The tests that this one turned out to consist of. They come next, and it is a result itself only if it fails. */
  readonly parts?: readonly Prepared[];
}
