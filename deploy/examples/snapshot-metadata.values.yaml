extraContainers:
  - name: snapshot-metadata
    image: registry.k8s.io/sig-storage/csi-snapshot-metadata:v1.0.0
    args: [--csi-address=/csi/csi.sock, --port=50051, --tls-cert=/tls/tls.crt, --tls-key=/tls/tls.key]
    securityContext: { runAsUser: 0, seLinuxOptions: { type: spc_t } }
    volumeMounts:
      - { name: socket, mountPath: /csi }
      - { name: metadata-tls, mountPath: /tls, readOnly: true }
extraVolumes:
  - name: metadata-tls
    secret: { secretName: cairn-metadata-tls }
