{{- if .Values.defaultClass.enabled }}
{{- $api := include "cairn.policyApi" . | required "defaultClass needs MutatingAdmissionPolicy, which this cluster lacks" -}}
apiVersion: {{ $api }}
kind: MutatingAdmissionPolicy
metadata:
  name: {{ .Release.Name }}-default-class
  labels: {{- include "cairn.labels" . | nindent 4 }}
spec:
  reinvocationPolicy: Never
  matchConstraints:
    resourceRules:
      - { apiGroups: [''], apiVersions: [v1], operations: [CREATE], resources: [persistentvolumeclaims] }
  matchConditions:
    - name: names-no-class
      expression: >-
        !has(object.spec.storageClassName) &&
        !object.metadata.?annotations['volume.beta.kubernetes.io/storage-class'].hasValue()
  variables:
    - name: class
      expression: >-
        object.spec.?accessModes.orValue([]).all(mode, mode in ['ReadWriteOnce', 'ReadWriteOncePod'])
        ? {{ quote .Values.defaultClass.singleNode }} : {{ quote .Values.defaultClass.otherModes }}
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          variables.class == '' ? [] : [JSONPatch{op: 'add', path: '/spec/storageClassName', value: variables.class}]
---
apiVersion: {{ $api }}
kind: MutatingAdmissionPolicyBinding
metadata:
  name: {{ .Release.Name }}-default-class
  labels: {{- include "cairn.labels" . | nindent 4 }}
spec:
  policyName: {{ .Release.Name }}-default-class
{{- end }}
