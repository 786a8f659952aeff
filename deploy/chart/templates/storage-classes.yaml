{{- range $name, $class := .Values.storageClasses }}
{{- if kindIs "map" $class }}
---
apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: {{ $name }}
  labels: {{- include "cairn.labels" $ | nindent 4 }}
  {{- with $class.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
provisioner: cairn.csi.local
volumeBindingMode: WaitForFirstConsumer
allowVolumeExpansion: true
reclaimPolicy: {{ default "Delete" $class.reclaimPolicy }}
{{- with $class.mountOptions }}
mountOptions: {{ toJson . }}
{{- end }}
{{- with $class.parameters }}
parameters:
  {{- range $key, $value := . }}
  {{ $key }}: {{ quote $value }}
  {{- end }}
{{- end }}
{{- end }}
{{- end }}
