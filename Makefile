GO     ?= go
PREFIX ?= /usr/local

GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT         := bin/tools/golangci-lint-$(GOLANGCI_LINT_VERSION)

.PHONY: build run test lint compat microbench install uninstall clean

# Builds bin/cairn.
build:
	$(GO) build -o bin/cairn ./cmd/cairn

# Serves 127.0.0.1:11211 from ./cairn-data. Pass flags as ARGS="-p 11311".
run: build
	exec bin/cairn $(ARGS)

test:
	$(GO) test -race ./...

lint: $(GOLANGCI_LINT)
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "run gofmt -w on:" $$unformatted; exit 1; }
	$(GO) vet -tags compat ./...
	$(GOLANGCI_LINT) run ./...

# Runs other people's clients against Cairn, and compares it with memcached.
# .ci/run lists their packages.
compat:
	$(GO) test -count=1 -tags compat -run Compat ./cmd/cairn ./protocol

# Runs the Go benchmarks.
microbench:
	$(GO) test -run '^$$' -bench . -benchmem $(BENCHFLAGS) ./...

install: build
	install -d "$(DESTDIR)$(PREFIX)/bin"
	install -m 0755 bin/cairn "$(DESTDIR)$(PREFIX)/bin/cairn"

uninstall:
	rm -f "$(DESTDIR)$(PREFIX)/bin/cairn"

# Leaves ./cairn-data alone.
clean:
	rm -rf bin

$(GOLANGCI_LINT):
	GOBIN="$(CURDIR)/bin/tools" $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
	mv bin/tools/golangci-lint $@
