// Package api is the gRPC protocol between the nodes of a cluster. It is
// generated from covey/v1/*.proto by `buf generate` in this folder.
package api

//go:generate buf generate
