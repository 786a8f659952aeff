import { messageOf } from '../../common/errors.js';

export interface Finding {
  readonly status: 'ok' | 'warning' | 'error';
  readonly check: string;
  readonly message: string;
  readonly remedy?: string;
}

export const ok = (check: string, message: string): Finding => ({ status: 'ok', check, message });
export const warning = (check: string, message: string, remedy: string): Finding => ({
  status: 'warning',
  check,
  message,
  remedy,
});
export const error = (check: string, message: string, remedy: string): Finding => ({
  status: 'error',
  check,
  message,
  remedy,
});

/** A check that passes unless `work` throws. */
export async function attempt(check: string, work: () => unknown, passed: string, remedy: string): Promise<Finding> {
  try {
    await work();
    return ok(check, passed);
  } catch (cause) {
    return error(check, messageOf(cause), remedy);
  }
}
