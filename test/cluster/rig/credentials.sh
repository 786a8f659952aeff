#!/usr/bin/env bash
# Makes the cluster's certificates and kubeconfig files.
set -euo pipefail

source "$(dirname "$0")/common.sh"
mkdir "$state/pki"
cd "$state/pki"

# certify <name> <subject> <openssl option>...
certify() {
  openssl ecparam -name prime256v1 -genkey -noout -out "$1.key"
  openssl req -x509 -days 30 -key "$1.key" -out "$1.crt" -subj "$2" "${@:3}"
}

# identity <name> <subject> <address>: one certificate serves as both client and server.
identity() {
  certify "$1" "$2" -CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE -addext "subjectAltName=IP:$3"
  cat >"$1.kubeconfig" <<END
apiVersion: v1
kind: Config
clusters: [{ name: rig, cluster: { server: 'https://$api_address', certificate-authority-data: $(base64 -w0 ca.crt) } }]
users: [{ name: $1, user: { client-certificate-data: $(base64 -w0 "$1.crt"), client-key-data: $(base64 -w0 "$1.key") } }]
contexts: [{ name: rig, context: { cluster: rig, user: $1 } }]
current-context: rig
END
  chmod 600 "$1.kubeconfig"
}

certify ca /CN=rig
openssl ecparam -name prime256v1 -genkey -noout -out tokens.key
identity admin /O=system:masters/CN=admin "$api_address"
for node in "${nodes[@]}"; do
  identity "$node" "/O=system:nodes/CN=system:node:$node" "$(address_of "$node")"
done
