apiVersion: v1
kind: Pod
metadata: { name: scratch }
spec:
  containers:
    - name: main
      image: busybox
      imagePullPolicy: IfNotPresent
      command: [sh, -c, 'trap exit TERM; sleep infinity & wait']
      volumeMounts: [{ name: data, mountPath: /data }]
  volumes:
    - name: data
      csi:
        driver: cairn.csi.local
        volumeAttributes: { size: 100Mi }
