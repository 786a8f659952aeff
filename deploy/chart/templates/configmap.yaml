{{- range $group, $pools := include "cairn.groups" . | fromJson }}
{{- $context := dict "root" $ "group" $group "pools" $pools }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "cairn.groupName" $context }}
  namespace: {{ $.Release.Namespace }}
  labels: {{- include "cairn.labels" $ | nindent 4 }}
data:
  config.yaml: | {{- include "cairn.config" $context | nindent 4 }}
{{- end }}
