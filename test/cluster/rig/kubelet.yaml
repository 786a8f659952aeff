apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: { x509: { clientCAFile: /rig/pki/ca.crt } }
tlsCertFile: /rig/pki/NODE.crt
tlsPrivateKeyFile: /rig/pki/NODE.key
volumePluginDir: /var/lib/kubelet/flex-volumes

# The node is a guest on this machine: it manages no resources, no firewall and no DNS.
featureGates: { KubeletInUserNamespace: true }
failCgroupV1: false
failSwapOn: false
cgroupsPerQOS: false
enforceNodeAllocatable: []
oomScoreAdj: 0
makeIPTablesUtilChains: false
resolvConf: ''

# An image that is collected can't be pulled again.
imageGCHighThresholdPercent: 100
evictionHard: { memory.available: 0%, nodefs.available: 0%, nodefs.inodesFree: 0%, imagefs.available: 0% }

# Tests wait for these.
nodeLeaseDurationSeconds: 16
nodeStatusUpdateFrequency: 2s
syncFrequency: 5s
volumeStatsAggPeriod: 5s
crashLoopBackOff: { maxContainerRestartPeriod: 5s }
