import { readKernelFile } from './kernel-file.js';

const BITS = { SYS_ADMIN: 21n, SYS_RESOURCE: 24n };

export function hasCapability(name: keyof typeof BITS): boolean {
  const effective = /^CapEff:\s*(\w+)/m.exec(readKernelFile('/proc/self/status') ?? '')?.[1] ?? '0';
  return ((BigInt(`0x${effective}`) >> BITS[name]) & 1n) === 1n;
}
