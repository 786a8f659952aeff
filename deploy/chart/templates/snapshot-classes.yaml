{{- if include "cairn.snapshots" . }}
{{- $classes := dict }}
{{- range $store, $_ := .Values.stores }}
  {{- $_ := set $classes (print "cairn-" (include "cairn.slug" $store)) (dict "parameters" (dict "store" $store)) }}
{{- end }}
{{- range $name, $class := .Values.snapshots.classes }}{{ $_ := set $classes $name $class }}{{ end }}
{{- range $name, $class := $classes }}
{{- if kindIs "map" $class }}
---
apiVersion: snapshot.storage.k8s.io/v1
kind: VolumeSnapshotClass
metadata:
  name: {{ $name }}
  labels: {{- include "cairn.labels" $ | nindent 4 }}
  {{- with $class.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
driver: cairn.csi.local
deletionPolicy: {{ default "Delete" $class.deletionPolicy }}
{{- with $class.parameters }}
parameters:
  {{- range $key, $value := . }}
  {{ $key }}: {{ quote $value }}
  {{- end }}
{{- end }}
{{- end }}
{{- end }}
{{- end }}
