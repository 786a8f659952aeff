s3Secret: cairn-s3
stores:
  offsite:
    url: s3://cairn/snapshots
    keySecret: cairn-key
