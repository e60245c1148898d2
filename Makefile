# Tools run at pinned versions from a cache outside the module, built once.
GOLANGCI_LINT_VERSION      := v2.15.0
BUF_VERSION                := v1.75.0
PROTOC_GEN_GO_VERSION      := v1.36.12
PROTOC_GEN_GO_GRPC_VERSION := v1.6.2
KUSTOMIZE_VERSION          := v5.8.2

TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/covey-tools
GOLANGCI_LINT      := $(TOOLS)/$(GOLANGCI_LINT_VERSION)/golangci-lint
BUF                := $(TOOLS)/$(BUF_VERSION)/buf
PROTOC_GEN_GO      := $(TOOLS)/$(PROTOC_GEN_GO_VERSION)/protoc-gen-go
PROTOC_GEN_GO_GRPC := $(TOOLS)/$(PROTOC_GEN_GO_GRPC_VERSION)/protoc-gen-go-grpc
KUSTOMIZE          := $(TOOLS)/$(KUSTOMIZE_VERSION)/kustomize
GENERATORS         := $(BUF) $(PROTOC_GEN_GO) $(PROTOC_GEN_GO_GRPC)
RUN_BUF            := cd api && PATH="$(dir $(PROTOC_GEN_GO)):$(dir $(PROTOC_GEN_GO_GRPC)):$$PATH" $(BUF)

# The tests that only the build tag $* adds, as go test's arguments.
TAGGED_FILES = $(shell grep -rlE '^//go:build (.*[ (])?$*([ )]|$$)' --include='*_test.go' .)
TAGGED_TESTS = $(shell sed -n 's/^func \(Test[A-Za-z0-9_]*\).*/\1/p' $(TAGGED_FILES) | paste -sd '|' -)

.PHONY: build test tools lint generate check-generated check-k8s image release clean help

build: ## Build the static binary bin/covey
	CGO_ENABLED=0 go build -trimpath -o bin/covey ./cmd/covey

test: ## Run the tests that need only Go; TESTFLAGS=-race adds flags
	go test $(TESTFLAGS) ./...

test-%: ## Run one tagged suite: test-acme, test-apps, test-balancer, test-browser, test-docker, test-etcd, test-postgres or test-slow
	$(if $(TAGGED_FILES),,$(error no test has the build tag $*))
	go test $(TESTFLAGS) -tags $* -run '^($(TAGGED_TESTS))$$' $(sort $(dir $(TAGGED_FILES)))

tools: $(GOLANGCI_LINT) $(GENERATORS) $(KUSTOMIZE) ## Build the pinned tools ahead of use

lint: $(GOLANGCI_LINT) ## Check formatting, go vet and golangci-lint
	@unformatted=$$(gofmt -l .); [ -z "$$unformatted" ] || { echo "needs gofmt: $$unformatted"; exit 1; }
	go vet ./...
	$(GOLANGCI_LINT) run

generate: $(GENERATORS) ## Regenerate the gRPC code in api/
	$(RUN_BUF) generate

check-generated: $(GENERATORS) ## Fail if the code in api/ is out of date
	$(RUN_BUF) lint
	fresh=$$(mktemp -d) && trap 'rm -rf "$$fresh"' EXIT && $(RUN_BUF) generate -o "$$fresh" && \
		for file in *.pb.go "$$fresh"/*; do diff -u "$${file##*/}" "$$fresh/$${file##*/}" || exit 1; done

check-k8s: $(KUSTOMIZE) $(GOLANGCI_LINT) ## Decode the manifests and run their pods in Docker
	cd k8s/test && $(GOLANGCI_LINT) run && KUSTOMIZE=$(KUSTOMIZE) go test -count=1 ./...

image: ## Build the container image covey without pulling any other
	packaging/image.sh

# What docker-compose.yml reads.
.env:
	umask 077 && for name in COVEY_SECRET COVEY_ADMIN_TOKEN; do \
		echo "$$name=$$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')"; done > $@
pages.jsonl:
	docker run --rm covey pages generate --sites 20 --max-size 32KiB > $@

.DELETE_ON_ERROR:

release: ## Build archives and Debian packages in dist/; VERSION=1.2.3 names them
	packaging/release.sh $(VERSION)

clean: ## Remove what was built
	rm -rf bin dist

help: ## List these targets
	@sed -n 's/^\([a-z%-]*\):.*## /\1\t/p' Makefile | expand -t 18

INSTALL = GOFLAGS= GOBIN=$(@D) go install -ldflags='-s -w'

$(GOLANGCI_LINT):
	$(INSTALL) github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
$(BUF):
	$(INSTALL) github.com/bufbuild/buf/cmd/buf@$(BUF_VERSION)
$(PROTOC_GEN_GO):
	$(INSTALL) google.golang.org/protobuf/cmd/protoc-gen-go@$(PROTOC_GEN_GO_VERSION)
$(PROTOC_GEN_GO_GRPC):
	$(INSTALL) google.golang.org/grpc/cmd/protoc-gen-go-grpc@$(PROTOC_GEN_GO_GRPC_VERSION)
$(KUSTOMIZE):
	$(INSTALL) sigs.k8s.io/kustomize/kustomize/v5@$(KUSTOMIZE_VERSION)
