apiVersion: v2
name: cairn
description: A CSI driver that turns a node's own disk into volumes, with true sizes and snapshots that outlive the node
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: '>=1.29.0-0'
keywords: [csi, storage, local, snapshots]
