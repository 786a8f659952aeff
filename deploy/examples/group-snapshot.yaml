apiVersion: groupsnapshot.storage.k8s.io/v1
kind: VolumeGroupSnapshotClass
metadata:
  name: cairn-node-1
  labels: { snapshot.storage.kubernetes.io/managed-by: node-1 }
driver: cairn.csi.local
deletionPolicy: Delete
---
apiVersion: groupsnapshot.storage.k8s.io/v1
kind: VolumeGroupSnapshot
metadata: { name: database }
spec:
  volumeGroupSnapshotClassName: cairn-node-1
  source:
    selector: { matchLabels: { app: database } }
