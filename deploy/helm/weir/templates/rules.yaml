{{- if not (or .Values.existingConfigMap (include "weir.usesXds" .Values)) -}}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "weir.name" . }}-rules
  namespace: {{ .Release.Namespace | quote }}
  labels: { {{- include "weir.labels" . -}} }
data:
  {{- range $index, $file := .Values.rules }}
  rules-{{ $index }}.yaml: |2
    {{- ternary $file (toYaml $file) (kindIs "string" $file) | nindent 4 }}
  {{- end }}
{{- end }}
