apiVersion: v1
kind: PersistentVolumeClaim
metadata: { name: notes-clone }
spec:
  storageClassName: cairn
  accessModes: [ReadWriteOnce]
  resources: { requests: { storage: 1Gi } }
  dataSource: { kind: PersistentVolumeClaim, name: notes }
---
apiVersion: v1
kind: Pod
metadata: { name: notes-clone }
spec:
  containers:
    - name: main
      image: busybox
      imagePullPolicy: IfNotPresent
      command: [sh, -c, 'trap exit TERM; sleep infinity & wait']
      volumeMounts: [{ name: data, mountPath: /data }]
  volumes:
    - name: data
      persistentVolumeClaim: { claimName: notes-clone }
