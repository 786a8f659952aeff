import { messageOf } from '../common/errors.js';
import { program } from './program.js';

export async function main(version: string): Promise<never> {
  try {
    await program(version).parseAsync();
  } catch (error) {
    process.stderr.write(`cairn-csi: ${messageOf(error)}\n`);
    process.exitCode = 1;
  }
  await new Promise((flushed) => process.stdout.write('', flushed));
  process.exit();
}
