# What the suite adds to deploy/examples/offsite.values.yaml.
pools:
  # Some specs clone a block volume that is in use, which takes instant cuts.
  default: { path: /var/lib/cairn/default, disk: 36Gi }
inline: { maxSize: 1Gi }
provisioner: { capacityPollInterval: 10s }
driver: { maxVolumes: 24 }
