export const KiB = 1024n;
export const MiB = KiB * KiB;
export const GiB = MiB * KiB;
export const TiB = GiB * KiB;

export const min = (a: bigint, b: bigint): bigint => (a < b ? a : b);
export const max = (a: bigint, b: bigint): bigint => (a > b ? a : b);
export const roundDown = (bytes: bigint, step: bigint): bigint => (bytes / step) * step;
export const roundUp = (bytes: bigint, step: bigint): bigint => roundDown(bytes + step - 1n, step);

/** Multiplies by a ratio such as 1.5, to six decimals. */
export function scale(bytes: bigint, ratio: number): bigint {
  return (bytes * BigInt(Math.round(ratio * 1e6))) / 1_000_000n;
}

export function formatBytes(bytes: bigint | number): string {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];
  let value = Number(bytes);
  let unit = 0;
  for (; Math.abs(value) >= 1024 && unit < units.length - 1; unit++) value /= 1024;
  return `${Number(value.toFixed(2))} ${units[unit] ?? ''}`;
}
