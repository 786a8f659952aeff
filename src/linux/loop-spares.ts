import { messageOf } from '../common/errors.js';
import { log } from '../common/log.js';
import { addDevice, removeDevice } from './loop-control.js';

/** Far above the devices that other programs get, which are always the lowest free ones. */
export const FIRST_OWN_INDEX = 2048;
const LINGER_MS = 1000;
const REMOVAL_TRIES = 5;

/**
 * Supplies unbound loop devices. The driver adds its own and removes them after use, because switching discards off
 * sticks to a device until it is removed. That switch takes about 16 ms and a removal 50 ms, so a released device
 * lingers for a moment in case another volume wants it.
 */
export class LoopSpares {
  private readonly known = new Set<number>();
  private readonly lingering = new Map<number, { discards: boolean | undefined; timer: NodeJS.Timeout }>();
  private readonly removals = new Set<Promise<void>>();

  async take(discards: boolean): Promise<number> {
    for (const [index, spare] of this.lingering) {
      if (spare.discards !== discards) continue;
      clearTimeout(spare.timer);
      this.lingering.delete(index);
      return index;
    }
    for (let index = FIRST_OWN_INDEX; ; index++) {
      if (this.known.has(index)) continue;
      this.known.add(index);
      let added = false;
      try {
        added = await addDevice(index);
      } finally {
        if (!added) this.known.delete(index);
      }
      if (added) return index;
    }
  }

  /** With `discards` unknown, the device is only removed, never reused. */
  release(index: number, discards?: boolean, triesLeft = REMOVAL_TRIES): void {
    if (index < FIRST_OWN_INDEX || this.lingering.has(index)) return;
    const timer = setTimeout(() => this.remove(index, triesLeft), LINGER_MS).unref();
    this.lingering.set(index, { discards, timer });
  }

  async removeAll(): Promise<void> {
    for (const index of this.lingering.keys()) this.remove(index, 1);
    await Promise.all(this.removals);
  }

  private remove(index: number, triesLeft: number): void {
    clearTimeout(this.lingering.get(index)?.timer);
    this.lingering.delete(index);
    const removal = removeDevice(index)
      .then((removed) => {
        if (!removed && triesLeft > 1) this.release(index, undefined, triesLeft - 1);
        else this.known.delete(index);
      })
      .catch((error: unknown) => log.warn({ index, error: messageOf(error) }, 'could not remove a loop device'))
      .finally(() => this.removals.delete(removal));
    this.removals.add(removal);
  }
}
