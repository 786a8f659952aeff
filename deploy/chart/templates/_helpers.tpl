{{- define "cairn.labels" -}}
app.kubernetes.io/name: cairn
app.kubernetes.io/instance: {{ .Release.Name }}
{{- end }}

{{/* Empty if the chart leaves snapshots out. */}}
{{- define "cairn.snapshots" -}}
{{- $wanted := toString .Values.snapshots.enabled }}
{{- $possible := .Capabilities.APIVersions.Has "snapshot.storage.k8s.io/v1" }}
{{- if or (eq $wanted "true") (and (eq $wanted "auto") $possible) }}true{{ end }}
{{- end }}

{{/* The cluster's API version of MutatingAdmissionPolicy, or empty. */}}
{{- define "cairn.policyApi" -}}
{{- if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1/MutatingAdmissionPolicy" -}}
admissionregistration.k8s.io/v1
{{- else if .Capabilities.APIVersions.Has "admissionregistration.k8s.io/v1beta1/MutatingAdmissionPolicy" -}}
admissionregistration.k8s.io/v1beta1
{{- end }}
{{- end }}

{{/* Empty if snapshots are not routed by admission policy. */}}
{{- define "cairn.snapshotPolicy" -}}
{{- $wanted := toString .Values.snapshots.admissionPolicy }}
{{- $on := or (eq $wanted "true") (and (eq $wanted "auto") (include "cairn.policyApi" .)) }}
{{- if and $on (include "cairn.snapshots" .) }}true{{ end }}
{{- end }}

{{/* A name of a pool or store, as part of an object's name. */}}
{{- define "cairn.slug" -}}
{{ regexReplaceAll "[^a-z0-9]+" (lower .) "-" | trimSuffix "-" }}
{{- end }}

{{/* The pools of each DaemonSet, by node group. Nodes in no group have the empty name. */}}
{{- define "cairn.groups" -}}
{{- $groups := dict "" .Values.pools }}
{{- range $name, $group := .Values.nodeGroups }}{{ $_ := set $groups $name $group.pools }}{{ end }}
{{- toJson $groups }}
{{- end }}

{{- define "cairn.groupName" -}}
{{ .root.Release.Name }}{{ with .group }}-{{ . }}{{ end }}
{{- end }}
