# Read by scripts/go-tool.sh.

packages[etcd]=go.etcd.io/etcd/server/v3
packages[e2e.test]=k8s.io/kubernetes/test/e2e

# Kubernetes' components refuse to work together unless they know their own version.
version=$(awk '$1 == "k8s.io/kubernetes" { print $2 }' go.mod)
IFS=. read -r major minor _ <<<"${version#v}"
for stamped in k8s.io/component-base/version k8s.io/client-go/pkg/version; do
  ldflags+=" -X $stamped.gitVersion=$version -X $stamped.gitMajor=$major -X $stamped.gitMinor=$minor"
done
