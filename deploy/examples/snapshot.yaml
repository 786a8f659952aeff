apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshot
metadata: { name: notes-monday }
spec:
  volumeSnapshotClassName: cairn-offsite
  source: { persistentVolumeClaimName: notes }
