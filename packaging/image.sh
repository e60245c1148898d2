#!/bin/bash
# Builds the container image (default name: covey) from a binary compiled here.
set -euo pipefail
cd "$(dirname "$0")/.."

context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
CGO_ENABLED=0 GOOS=linux go build -trimpath -ldflags='-s -w' -o "$context/covey" ./cmd/covey
mkdir "$context/data"
# Roots for HTTPS origins and ACME: Debian's, Fedora's or macOS's.
for roots in /etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt /etc/ssl/cert.pem; do
	[ -f "$roots" ] && break
done
cp "$roots" "$context/ca-certificates.crt"
cp Dockerfile.local "$context/Dockerfile"
chmod -R a+rX "$context"
docker build --quiet --tag "${1:-covey}" "$context"
