# Read by scripts/go-tool.sh. Modules that ../kubernetes also needs are pinned to the same versions as there, so that
# Go compiles them once.

ldflags+=" -X helm.sh/helm/v4/internal/version.version=$(awk '$1 == "helm.sh/helm/v4" { print $2 }' go.mod)"
