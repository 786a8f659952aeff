/** How one kind of filesystem is laid out on a device, and what that leaves for its user. */
export interface Layout {
  /** Smallest device that mkfs accepts and the kernel can really use; whole MiB. */
  readonly minimumBytes: bigint;

  /** Filesystem mount options that the driver always passes. */
  readonly mountOptions: readonly string[];

  /**
   * Arguments for `mkfs.<type>`, without the path. The device must read as zeros.
   *
   * @param userOptions The class's `mkfsOptions`, split into words. They override ours.
   * @param version What `mkfs.<type> -V` prints, on both streams.
   */
  mkfsArguments(deviceBytes: bigint, userOptions: readonly string[], version: string): string[];

  /**
   * Bytes that a non-root user can surely write on a device whose filesystem was made at
   * `formattedBytes` and then grown to `deviceBytes`. Never negative.
   *
   * Callers search it by bisection, so it never falls as `deviceBytes` rises, whether
   * `formattedBytes` stays fixed or rises with it.
   */
  usableBytes(deviceBytes: bigint, formattedBytes: bigint): bigint;
}
