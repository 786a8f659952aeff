apiVersion: v1
kind: PersistentVolumeClaim
metadata: { name: notes-restored }
spec:
  storageClassName: cairn
  accessModes: [ReadWriteOnce]
  resources: { requests: { storage: 1Gi } }
  dataSource: { apiGroup: snapshot.storage.k8s.io, kind: VolumeSnapshot, name: notes-monday }
---
apiVersion: v1
kind: Pod
metadata: { name: notes-restored }
spec:
  containers:
    - name: main
      image: busybox
      imagePullPolicy: IfNotPresent
      command: [sh, -c, 'trap exit TERM; sleep infinity & wait']
      volumeMounts: [{ name: data, mountPath: /data }]
  volumes:
    - name: data
      persistentVolumeClaim: { claimName: notes-restored }
