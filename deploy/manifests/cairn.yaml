# Rendered from deploy/chart by deploy/render.sh.
---
# Source: cairn/templates/rbac.yaml
apiVersion: v1
kind: ServiceAccount
metadata:
  name: cairn
  namespace: kube-system
  labels:
    app.kubernetes.io/name: cairn
    app.kubernetes.io/instance: cairn
---
# Source: cairn/templates/configmap.yaml
apiVersion: v1
kind: ConfigMap
metadata:
  name: cairn
  namespace: kube-system
  labels:
    app.kubernetes.io/name: cairn
    app.kubernetes.io/instance: cairn
data:
  config.yaml: |
    {}
---
# Source: cairn/templates/storage-classes.yaml
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: cairn
  labels:
    app.kubernetes.io/name: cairn
    app.kubernetes.io/instance: cairn
provisioner: cairn.csi.local
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
reclaimPolicy: Delete
---
# Source: cairn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: cairn
  labels:
    app.kubernetes.io/name: cairn
    app.kubernetes.io/instance: cairn
rules:
  # The provisioner and the resizer.
  - { apiGroups: [''], resources: [persistentvolumes], verbs: [get, list, watch, create, patch, delete] }
  - { apiGroups: [''], resources: [persistentvolumeclaims], verbs: [get, list, watch, update] }
  - { apiGroups: [''], resources: [persistentvolumeclaims/status], verbs: [patch] }
  - { apiGroups: [''], resources: [events], verbs: [create, patch] }
  - { apiGroups: [storage.k8s.io], resources: [storageclasses, volumeattributesclasses], verbs: [get, list, watch] }
  # The driver, to move a claim to its source.
  - { apiGroups: [''], resources: [persistentvolumeclaims], verbs: [patch] }
  - { apiGroups: [''], resources: [nodes], verbs: [get, list] }
  # The provisioner, which looks for snapshots whenever the cluster has their API.
  - { apiGroups: [snapshot.storage.k8s.io], resources: [volumesnapshots], verbs: [get, list, watch, update] }
---
# Source: cairn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: cairn
  labels:
    app.kubernetes.io/name: cairn
    app.kubernetes.io/instance: cairn
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: cairn }
subjects:
  - { kind: ServiceAccount, name: cairn, namespace: kube-system }
---
# Source: cairn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: cairn
  namespace: kube-system
  labels:
    app.kubernetes.io/name: cairn
    app.kubernetes.io/instance: cairn
rules:
  # The provisioner's capacity objects, and the pod that owns them.
  - { apiGroups: [storage.k8s.io], resources: [csistoragecapacities], verbs: [get, list, watch, create, update, delete] }
  - { apiGroups: [''], resources: [pods], verbs: [get] }
  # The resizer's election.
  - { apiGroups: [coordination.k8s.io], resources: [leases], verbs: [create] }
  - { apiGroups: [coordination.k8s.io], resources: [leases], resourceNames: [external-resizer-cairn-csi-local], verbs: [get, update] }
---
# Source: cairn/templates/rbac.yaml
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: cairn
  namespace: kube-system
  labels:
    app.kubernetes.io/name: cairn
    app.kubernetes.io/instance: cairn
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: cairn }
subjects:
  - { kind: ServiceAccount, name: cairn, namespace: kube-system }
---
# Source: cairn/templates/daemonset.yaml
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: cairn
  namespace: kube-system
  labels:
    app.kubernetes.io/name: cairn
    app.kubernetes.io/instance: cairn
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: cairn
      app.kubernetes.io/instance: cairn
      cairn.csi.local/group: ""
  updateStrategy:
    rollingUpdate: { maxUnavailable: 1 }
  template:
    metadata:
      labels:
        app.kubernetes.io/name: cairn
        app.kubernetes.io/instance: cairn
        cairn.csi.local/group: ""
      annotations:
        kubectl.kubernetes.io/default-container: driver
        # The driver reads its config only at start.
        cairn.csi.local/config: "44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a"
    spec:
      serviceAccountName: cairn
      priorityClassName: "system-node-critical"
      # A Service named cairn would otherwise set variables that look like the driver's own.
      enableServiceLinks: false
      nodeSelector:
        kubernetes.io/os: linux
      tolerations:
        - operator: Exists
      containers:
        - name: driver
          image: "cairn-csi:0.1.0"
          imagePullPolicy: IfNotPresent
          env:
            - { name: CSI_ENDPOINT, value: 'unix:///csi/csi.sock' }
            - { name: CAIRN_NODE_ID, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
            - { name: CAIRN_CONFIG, value: /etc/cairn/config.yaml }
            - { name: CAIRN_KUBELET_DIR, value: "/var/lib/kubelet" }
            - { name: CAIRN_HTTP, value: ":9808" }
            - { name: CAIRN_LOG_LEVEL, value: info }
            - { name: CAIRN_MAX_VOLUMES, value: "0" }
            - { name: CAIRN_MOVE_CLAIMS, value: "true" }
            - { name: CAIRN_REGISTRATION_DIR, value: "/var/lib/kubelet/plugins_registry" }
            - { name: CAIRN_KUBELET_ENDPOINT, value: "/var/lib/kubelet/plugins/cairn.csi.local/csi.sock" }
          ports:
            - { name: http, containerPort: 9808 }
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests:
              cpu: 20m
              memory: 96Mi
          securityContext: { privileged: true }
          # The default, under /dev, would leave a file on the node.
          terminationMessagePath: /tmp/termination-log
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - { name: socket, mountPath: /csi }
            - { name: config, mountPath: /etc/cairn, readOnly: true }
            - name: dev
              mountPath: "/dev"
            - name: sys
              mountPath: "/sys"
            - name: data
              mountPath: "/var/lib/cairn"
              mountPropagation: Bidirectional
            - name: kubelet
              mountPath: "/var/lib/kubelet"
              mountPropagation: Bidirectional
        - name: provisioner
          env:
            - { name: NODE_NAME, valueFrom: { fieldRef: { fieldPath: spec.nodeName } } }
            - { name: NAMESPACE, valueFrom: { fieldRef: { fieldPath: metadata.namespace } } }
            - { name: POD_NAME, valueFrom: { fieldRef: { fieldPath: metadata.name } } }
          args:
            - --node-deployment
            - --strict-topology
            - --immediate-topology=false
            - --extra-create-metadata
            - --enable-capacity
            # The pod owns its capacity objects, so a node that leaves takes them along.
            - --capacity-ownerref-level=0
            - --capacity-poll-interval=1m
            - --timeout=1m
            - --retry-interval-max=30s
            - --csi-address=/csi/csi.sock
          image: "registry.k8s.io/sig-storage/csi-provisioner:v6.4.1"
          resources:
            requests:
              cpu: 5m
              memory: 72Mi
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            # SELinux keeps an ordinary container from the socket of a privileged one.
            seLinuxOptions: { type: spc_t }
          volumeMounts:
            - { name: socket, mountPath: /csi }
        - name: resizer
          args:
            - --leader-election
            # Volumes grow while in use, so there is no need to watch every pod.
            - --handle-volume-inuse-error=false
            - --csi-address=/csi/csi.sock
          image: "registry.k8s.io/sig-storage/csi-resizer:v2.3.1"
          resources:
            requests:
              cpu: 5m
              memory: 64Mi
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
            # SELinux keeps an ordinary container from the socket of a privileged one.
            seLinuxOptions: { type: spc_t }
          volumeMounts:
            - { name: socket, mountPath: /csi }
      volumes:
        - name: socket
          hostPath: { path: "/var/lib/kubelet/plugins/cairn.csi.local", type: DirectoryOrCreate }
        - name: dev
          hostPath: { path: "/dev", type: "Directory" }
        - name: sys
          hostPath: { path: "/sys", type: "Directory" }
        - name: data
          hostPath: { path: "/var/lib/cairn", type: "DirectoryOrCreate" }
        - name: kubelet
          hostPath: { path: "/var/lib/kubelet", type: "Directory" }
        - name: config
          projected:
            defaultMode: 256
            sources:
              - configMap: { name: cairn }
---
# Source: cairn/templates/csidriver.yaml
apiVersion: storage.k8s.io/v1
kind: CSIDriver
metadata:
  name: cairn.csi.local
  labels:
    app.kubernetes.io/name: cairn
    app.kubernetes.io/instance: cairn
spec:
  attachRequired: false
  storageCapacity: true
  fsGroupPolicy: File
  seLinuxMount: true
  podInfoOnMount: true
  # This list can't be changed later. The driver refuses inline volumes unless they are switched on.
  volumeLifecycleModes: [Persistent, Ephemeral]
