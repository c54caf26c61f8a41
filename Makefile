GO     ?= go
PREFIX ?= /usr/local

GOLANGCI_LINT_VERSION := v2.15.0
GOLANGCI_LINT         := bin/tools/golangci-lint-$(GOLANGCI_LINT_VERSION)

APIDIFF_VERSION       := v0.0.0-20261009195045-ca0d7ba23607
APIDIFF               := bin/tools/apidiff-$(APIDIFF_VERSION)

NFPM_VERSION          := v2.45.2
NFPM                  := bin/tools/nfpm-$(NFPM_VERSION)

PROFILE := cmd/packaging/cairn.pgo

.PHONY: profile bench torture dist check-dist static build run test test-binary-race lint api record-api compat microbench install uninstall clean

# Builds bin/cairn.
build:
	$(GO) build -pgo $(PROFILE) -o bin/cairn ./cmd/cairn

# Builds bin/static/cairn, which needs no shared library. It keeps cgo, without
# which Pebble's cache is on the Go heap and the memory bound does not hold.
static:
	CGO_ENABLED=1 $(GO) build -pgo $(PROFILE) -trimpath -tags netgo,osusergo \
		-ldflags '-linkmode external -extldflags -static' -o bin/static/cairn ./cmd/cairn

# Serves 127.0.0.1:11211 from ./cairn-data. Pass flags as ARGS="-p 11311".
run: build
	exec bin/cairn $(ARGS)

# Go's cache of results cannot see into the binary that cmd/endtoend's tests build.
# The race detector would otherwise wait a second at the end of each package.
# Many tests mostly wait, for an election or a process, so more run at once than there are cores.
# make lint does the vetting.
test:
	GORACE=atexit_sleep_ms=50 $(GO) test -race -count=1 -vet=off -p 3 -parallel 8 ./...

# make test builds the binary that cmd/endtoend's tests start without the race detector. This builds it with.
test-binary-race:
	$(GO) test -count=1 -timeout 20m ./cmd/endtoend -binary.race

lint: api $(GOLANGCI_LINT)
	@unformatted=$$(gofmt -l .); test -z "$$unformatted" || { echo "run gofmt -w on:" $$unformatted; exit 1; }
	$(GO) vet -tags compat ./...
	$(GOLANGCI_LINT) run ./...

# Fails if an exported package has changed incompatibly since the last release.
api: $(APIDIFF)
	GO="$(GO)" APIDIFF=$(APIDIFF) .ci/api check

# Run at a release. It checks first, so that a break cannot be recorded by accident.
record-api: api
	GO="$(GO)" APIDIFF=$(APIDIFF) .ci/api record

# Runs other people's clients against Cairn, and compares it with memcached.
# .ci/run lists their packages.
compat:
	$(GO) test -count=1 -tags compat -run Compat ./cmd/endtoend ./protocol

# Runs the fault tests at length. The defaults are the short form.
#   SEED       decides the workload and the moments of the faults; thread timing still varies
#   CUTS       power cuts and failed fsyncs on a simulated disk, aimed in turn at each kind of work, at recovery
#              and at the upgrade from format 1; from 200 on, the test fails if it never met one of them
#   GROUPCUTS  the same for a whole group that collects and evicts, and as many restarts and handovers
#   KILLS      kills of the real binary under load while it collects, each followed by one during recovery
#   DAMAGE     directories in which each file is flipped, cut short and removed, alone and with one or two
#              others; each is then started, repaired and started again
#   ROUNDS     histories of 800 concurrent calls that are checked for linearizability
#   FAULTS     faults in a group of three under load, for each mode of --reads; 13 meets every kind
#   FUZZTIME   runs of each fuzz target, or a time such as 5m
#   ITEMS      items in the memory benchmark
#   MOMENTS    moments in a random history that is archived to a directory and a faulty S3; half are restored
SEED     ?= 1
CUTS     ?= 200
GROUPCUTS ?= 6
KILLS    ?= 10
DAMAGE   ?= 6
ROUNDS   ?= 50
FAULTS   ?= 13
FUZZTIME ?= 2000x
ITEMS    ?= 500000
MOMENTS  ?= 60
TORTURE  := $(GO) test -count=1 -timeout 0
torture:
	$(TORTURE) ./store/faults -run 'PowerCuts|Faults|Error|Fail|Descriptors|Clock' -torture.cuts $(CUTS) -torture.groupcuts $(GROUPCUTS) -torture.seed $(SEED)
	$(TORTURE) ./store/faults -run 'Damage|Repair|Scrub|FailsTheStore' -torture.damage $(DAMAGE) -torture.seed $(SEED)
	$(TORTURE) ./store -run 'Error|Fail|Damage|SnapshotIsEnded|Dead' -torture.dead
	$(TORTURE) ./store/internal/repair -run Repair
	$(TORTURE) ./store/internal/archive -run 'MatchesAModel|Fail|Clock|NamesDamage' -torture.moments $(MOMENTS) -torture.seed $(SEED)
	$(TORTURE) ./protocol -run 'Linearizable|Stall|Silent|Stops|Limit|Login|Descriptors' -torture.rounds $(ROUNDS) -torture.seed $(SEED)
	$(TORTURE) ./cmd/endtoend -run 'Kill|Damaged|Manifest|Mistakes|Disk|Failed|Descriptors|TLS|Password' -torture.kills $(KILLS) -torture.seed $(SEED)
	$(TORTURE) ./cmd/internal/cli/files -run 'Damaged|Manifest|Mistakes|Failed|Password'
	$(TORTURE) ./rangeops -run Forecast -torture.destinations
	$(TORTURE) ./compaction -run 'Small.*Items' -torture.eviction
	$(TORTURE) ./cmd/endtoend -run 'CapEvicts|CacheGoesOn' -torture.eviction -process.timeout 10m
	$(TORTURE) ./cmd/endtoend -run 'GroupLosesNothing|LinearizableOnEverySite|FollowersRead|DrainLoses|Corners|NewLeader|TakesOver' -torture.failovers $(FAULTS) -torture.seed $(SEED) -process.timeout 10m
	set -e; for package in ./protocol ./store/backup ./store/internal/archive ./store/internal/wal ./cmd/internal/transfer; do \
		for target in $$($(GO) test -list '^Fuzz' $$package | grep '^Fuzz'); do \
			$(GO) test $$package -run '^$$' -fuzz "^$$target$$" -fuzztime $(FUZZTIME) -fuzzminimizetime 1s; \
		done; \
	done
	$(TORTURE) ./cmd/endtoend -run '^$$' -bench 'Memory|Connections' -benchtime 1x -memory.items $(ITEMS) -process.timeout 1h

# Runs Cairn beside memcached. Give other peers as PEERS="NAME=HOST:PORT ...", and
# flags as BENCH="-only get".
bench: build
	$(GO) build -o bin/bench ./bench
	bin/bench compare $(BENCH) $(PEERS)

# Renews the profile that guides the compiler.
profile:
	$(GO) build -trimpath -o bin/ ./cmd/cairn ./bench
	bin/bench profile >bin/cpu.pprof
	$(GO) tool pprof -proto -symbolize none -output $(PROFILE) bin/cairn bin/cpu.pprof

# Runs the Go benchmarks.
microbench:
	$(GO) test -run '^$$' -bench . -benchmem $(BENCHFLAGS) $$($(GO) list ./... | grep -v /cmd/endtoend)

# BUILD is the target whose binary is installed: build or static.
BUILD := build
BIN   = bin/$(if $(filter static,$(BUILD)),static/)cairn
ROOT  = $(DESTDIR)$(PREFIX)
EXTRA = man/man1/cairn.1 bash-completion/completions/cairn zsh/site-functions/_cairn fish/vendor_completions.d/cairn.fish

install: $(BUILD)
	install -d "$(ROOT)/bin" "$(ROOT)/share/doc/cairn/docs" $(foreach file,$(EXTRA),"$(ROOT)/share/$(dir $(file))")
	install -m 0755 $(BIN) "$(ROOT)/bin/cairn"
	install -m 0644 README.md "$(ROOT)/share/doc/cairn"
	install -m 0644 docs/*.md docs/*.svg "$(ROOT)/share/doc/cairn/docs"
	umask 022; cd "$(ROOT)/share"; cairn="$(CURDIR)/$(BIN)"; \
		"$$cairn" man >$(word 1,$(EXTRA)) && "$$cairn" completion bash >$(word 2,$(EXTRA)) && \
		"$$cairn" completion zsh >$(word 3,$(EXTRA)) && "$$cairn" completion fish >$(word 4,$(EXTRA))

uninstall:
	rm -rf "$(ROOT)/bin/cairn" "$(ROOT)/share/doc/cairn" $(foreach file,$(EXTRA),"$(ROOT)/share/$(file)")

# Builds a tarball, a .deb and a container image for this machine's architecture, in bin/dist.
dist: $(NFPM)
	rm -rf bin/dist
	$(MAKE) install BUILD=static DESTDIR=bin/dist/root PREFIX=/usr
	set -e; export VERSION=$$(bin/static/cairn --version | cut -d' ' -f2) GOARCH=$$($(GO) env GOARCH); \
		name=cairn-$$VERSION-$$($(GO) env GOOS)-$$GOARCH; \
		cp -R bin/dist/root/usr bin/dist/$$name; \
		cp cmd/packaging/cairn.service cmd/packaging/cairn.yaml bin/dist/$$name; \
		tar -C bin/dist --owner=0 --group=0 -czf bin/dist/$$name.tar.gz $$name; \
		gzip -9n bin/dist/root/usr/share/man/man1/cairn.1; \
		mv bin/dist/root/usr/share/zsh/site-functions bin/dist/root/usr/share/zsh/vendor-completions; \
		$(NFPM) package --config cmd/packaging/nfpm.yaml --packager deb --target bin/dist; \
		$(GO) run ./cmd/packaging/image -binary bin/static/cairn -version $$VERSION -arch $$GOARCH -o bin/dist/$$name-image.tar; \
		rm -r bin/dist/root bin/dist/$$name

# Serves from the unpacked image, measures that binary's memory, and runs the package's scripts.
check-dist: dist
	$(GO) test -count=1 -timeout 0 ./cmd/endtoend -run TestDist -bench DistMemory -benchtime 1x -memory.items $(ITEMS) -process.timeout 1h -dist "$(CURDIR)/bin/dist"

# Leaves ./cairn-data alone.
clean:
	rm -rf bin

$(GOLANGCI_LINT):
	GOBIN="$(CURDIR)/bin/tools" $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)
	mv bin/tools/golangci-lint $@

$(APIDIFF):
	GOBIN="$(CURDIR)/bin/tools" $(GO) install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
	mv bin/tools/apidiff $@

$(NFPM):
	GOBIN="$(CURDIR)/bin/tools" $(GO) install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
	mv bin/tools/nfpm $@
