{{- if include "cairn.snapshotPolicy" . }}
{{- $api := include "cairn.policyApi" . | default "admissionregistration.k8s.io/v1" }}
{{- $label := "snapshot.storage.kubernetes.io/managed-by" }}
{{- $imported := "object.spec.source.?snapshotHandle.orValue('').endsWith('-up')" -}}
# A node's snapshotter sees only the contents that are labelled with its name. Every handle starts with that name.
apiVersion: {{ $api }}
kind: MutatingAdmissionPolicy
metadata:
  name: {{ .Release.Name }}-snapshot-owner
  labels: {{- include "cairn.labels" . | nindent 4 }}
spec:
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - apiGroups: [snapshot.storage.k8s.io, groupsnapshot.storage.k8s.io]
        apiVersions: ['*']
        operations: [CREATE]
        resources: [volumesnapshotcontents, volumegroupsnapshotcontents]
  matchConditions:
    - { name: ours, expression: "object.spec.driver == 'cairn.csi.local'" }
    - { name: unlabelled, expression: "!object.metadata.?labels['{{ $label }}'].hasValue()" }
    - { name: bound-to-a-node, expression: "!{{ $imported }}" }
  variables:
    - name: handle
      expression: >-
        object.spec.source.?volumeHandle
        .or(object.spec.source.?snapshotHandle)
        .or(object.spec.source.?volumeHandles[?0])
        .or(object.spec.source.?groupSnapshotHandles.volumeGroupSnapshotHandle)
        .orValue('')
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          (has(object.metadata.labels) ? [] : [JSONPatch{op: 'add', path: '/metadata/labels', value: {}}]) +
          [JSONPatch{op: 'add', path: '/metadata/labels/{{ replace "/" "~1" $label }}', value: variables.handle.split('/')[0]}]
---
apiVersion: {{ $api }}
kind: MutatingAdmissionPolicyBinding
metadata:
  name: {{ .Release.Name }}-snapshot-owner
  labels: {{- include "cairn.labels" . | nindent 4 }}
spec:
  policyName: {{ .Release.Name }}-snapshot-owner
---
# The node that made a pre-provisioned, uploaded snapshot may be gone. This runs once for each of Cairn's nodes: the
# first that is ready takes the content, and its maker, if ready, takes it over.
apiVersion: {{ $api }}
kind: MutatingAdmissionPolicy
metadata:
  name: {{ .Release.Name }}-snapshot-import
  labels: {{- include "cairn.labels" . | nindent 4 }}
spec:
  reinvocationPolicy: Never
  paramKind: { apiVersion: v1, kind: Node }
  matchConstraints:
    resourceRules:
      - apiGroups: [snapshot.storage.k8s.io]
        apiVersions: ['*']
        operations: [CREATE]
        resources: [volumesnapshotcontents]
  matchConditions:
    - { name: ours, expression: "object.spec.driver == 'cairn.csi.local'" }
    - { name: uploaded, expression: "{{ $imported }}" }
    - name: node-is-ready
      expression: >-
        size(params.metadata.name) <= 63 &&
        params.status.?conditions.orValue([]).exists(each, each.type == 'Ready' && each.status == 'True')
    - name: unlabelled-or-maker
      expression: >-
        !object.metadata.?labels['{{ $label }}'].hasValue() ||
        object.spec.source.?snapshotHandle.orValue('').startsWith(params.metadata.name + '/')
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          (has(object.metadata.labels) ? [] : [JSONPatch{op: 'add', path: '/metadata/labels', value: {}}]) +
          [JSONPatch{op: 'add', path: '/metadata/labels/{{ replace "/" "~1" $label }}', value: params.metadata.name}]
---
apiVersion: {{ $api }}
kind: MutatingAdmissionPolicyBinding
metadata:
  name: {{ .Release.Name }}-snapshot-import
  labels: {{- include "cairn.labels" . | nindent 4 }}
spec:
  policyName: {{ .Release.Name }}-snapshot-import
  paramRef:
    parameterNotFoundAction: Allow
    selector:
      matchExpressions:
        - { key: topology.cairn.csi.local/node, operator: Exists }
{{- end }}
