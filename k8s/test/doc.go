// Package test checks the manifests without a Kubernetes cluster: it builds
// them with kustomize, decodes them strictly, and runs their containers in
// Docker. Run it with `make check-k8s`.
package test
