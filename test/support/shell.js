import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';

export const PROJECT = resolve(fileURLToPath(import.meta.url), '../../..');
export const CLI = process.env.CAIRN_TEST_CLI ?? join(PROJECT, 'bin/cairn-csi.cjs');

/** On the machine's own disk, where /tmp may be memory. */
export const SCRATCH = '/var/tmp';

/** How many times longer to wait, under emulation. */
export const SLOWNESS = Number(process.env.CAIRN_TEST_SLOWNESS ?? 1);

/** A program that scripts/go-tool.sh has built. */
export const tool = (name) => join(process.env.CAIRN_TEST_CACHE ?? join(PROJECT, '.cache'), 'bin', name);

/** Runs a command to its end. A last argument that is an object goes to `spawn`. */
export async function attempt(command, ...args) {
  const options = typeof args.at(-1) === 'object' ? args.pop() : {};
  const child = spawn(command, args.map(String), { cwd: PROJECT, stdio: ['ignore', 'pipe', 'pipe'], ...options });
  const output = { stdout: '', stderr: '' };
  for (const stream of ['stdout', 'stderr'])
    child[stream].setEncoding('utf8').on('data', (text) => (output[stream] += text));
  const [exitCode] = await once(child, 'close');
  return { ...output, exitCode };
}

export async function sh(command, ...args) {
  const { stdout, stderr, exitCode } = await attempt(command, ...args);
  if (exitCode !== 0) throw new Error(`${command} ${args.join(' ')} exited with ${exitCode}: ${stderr || stdout}`);
  return stdout.trim();
}

/** Polls until `check` gives something truthy, and returns that. */
export async function until(what, check, timeoutMs = 90_000 * SLOWNESS) {
  for (const deadline = Date.now() + timeoutMs; Date.now() < deadline; await sleep(15 * SLOWNESS ** 1.5)) {
    const result = await check();
    if (result) return result;
  }
  throw new Error(`gave up waiting for ${what}`);
}

/** Repeatable numbers from 0 up to 1. */
export function seeded(seed) {
  let state = seed >>> 0;
  const next = () => (state = (Math.imul(state, 1664525) + 1013904223) >>> 0) / 2 ** 32;
  next();
  return next;
}
