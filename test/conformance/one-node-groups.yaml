# The suite makes its own groups and classes. These keep them within Cairn's limits.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata: { name: group-members }
spec:
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - { apiGroups: [''], apiVersions: [v1], operations: [CREATE], resources: [pods] }
  matchConditions:
    - { name: group-specs, expression: "request.namespace.startsWith('volumegroupsnapshot')" }
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          [JSONPatch{op: 'add', path: '/spec/nodeSelector', value: {'topology.cairn.csi.local/node': 'node-1'}}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata: { name: group-members }
spec: { policyName: group-members }
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata: { name: group-classes }
spec:
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - apiGroups: [groupsnapshot.storage.k8s.io]
        apiVersions: ['*']
        operations: [CREATE]
        resources: [volumegroupsnapshotclasses]
  mutations:
    # The suite repeats deletionPolicy as a parameter, and Cairn refuses parameters that it doesn't know.
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          [JSONPatch{op: 'remove', path: '/parameters/deletionPolicy'},
           JSONPatch{op: 'add', path: '/metadata/labels', value: {'snapshot.storage.kubernetes.io/managed-by': 'node-1'}}]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata: { name: group-classes }
spec: { policyName: group-classes }
