import { access, constants } from 'node:fs/promises';
import { execa } from 'execa';
import { Failure, messageOf } from '../common/errors.js';
import { log } from '../common/log.js';

export interface RunOptions {
  /** Exit codes that count as success. */
  readonly accept?: readonly number[];
  readonly timeoutMs?: number;
  readonly env?: Readonly<Record<string, string>>;
}

export interface Output {
  readonly stdout: string;
  readonly stderr: string;
  readonly exitCode: number;
}

const DEFAULT_TIMEOUT_MS = 5 * 60_000;
const searchPath = (): string => `${process.env.PATH ?? ''}:/usr/sbin:/sbin:/usr/bin:/bin`;

/** The one way to run a command: no shell, the C locale, a time limit, and none of the driver's credentials. */
export async function run(command: string, args: readonly string[], options: RunOptions = {}): Promise<Output> {
  const { accept = [0], timeoutMs = DEFAULT_TIMEOUT_MS } = options;
  const result = await execa(command, args, {
    env: { PATH: searchPath(), LC_ALL: 'C', ...options.env },
    extendEnv: false,
    // Holds no file, so a stray word among a class's options can't name one.
    cwd: '/sys/fs',
    stdin: 'ignore',
    timeout: timeoutMs,
    killSignal: 'SIGKILL',
    reject: false,
  });
  const { stdout, stderr, exitCode } = result;
  log.debug({ command, args, exitCode, ms: Math.round(result.durationMs) }, 'command');
  if (exitCode !== undefined && accept.includes(exitCode)) return { stdout, stderr, exitCode };
  if (result.code === 'ENOENT') throw new Failure('wrong-state', `${command} is not installed on this node`);
  if (result.timedOut) throw new Failure('internal', `${command} was stopped after ${timeoutMs / 1000} s`);
  const ending = exitCode === undefined ? (result.signal ?? result.code ?? 'no exit code') : `exit code ${exitCode}`;
  const said = (stderr || stdout).split(/^usage:/im)[0] ?? '';
  throw new Failure('internal', `${command} failed (${ending}): ${messageOf(said).slice(0, 400)}`);
}

export async function isInstalled(command: string): Promise<boolean> {
  const tries = searchPath()
    .split(':')
    .map((directory) => access(`${directory}/${command}`, constants.X_OK));
  return (await Promise.allSettled(tries)).some(({ status }) => status === 'fulfilled');
}
