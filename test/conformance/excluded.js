/** Patterns for the specs that the test cluster can't run, whatever the driver. */
export const EXCLUDED = [
  // These stop the kubelet through SSH and systemd. test/cluster restarts it instead.
  String.raw`\[Disruptive\]`,
  String.raw`\[Feature:SELinux\]`,
  String.raw`\[Feature:Windows\]`,
  // Its volume populator comes only as an image.
  'should provision storage with any volume data source',
];
