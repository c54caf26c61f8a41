package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/protocol/client"
)

const (
	// A server must answer the questions about itself within greetingSilence, and a
	// write within writeSilence, which outlasts Cairn's longest wait for eviction.
	greetingSilence = 5 * time.Second
	writeSilence    = 35 * time.Second
)

// Target is a running server, a proxy, or the sites of one group.
type Target struct {
	addresses []string
	options   client.Options
	patience  time.Duration // how long it may fail without progress
	traits    traits        // as first found
	peer      *peer         // nil between connections
	seekAgain time.Time     // when to look for the leader, if peer is only a follower

	maxItemSize int // the least of any site that has said
}

// traits are what a server says of itself.
type traits struct {
	proxy         bool // it hangs up on all but the classic commands for keys
	cairn         bool
	meta          bool
	ignoresExpiry bool
	evicts        bool
	leader        bool
	storeID       string
	maxItemSize   int // 0 if it does not say
}

// Connect reaches a Target, which can be used until ctx ends.
func Connect(ctx context.Context, addresses []string, options client.Options) (*Target, error) {
	options.DialTimeout = greetingSilence
	t := &Target{addresses: slices.Clone(addresses), options: options, patience: 30 * time.Second, maxItemSize: math.MaxInt}
	var err error
	t.traits, err = t.connect(ctx)
	if errors.Is(err, errHungUp) && len(addresses) == 1 {
		t.traits = traits{proxy: true}
		if _, err = t.connect(ctx); err == nil {
			err = t.checkProxy()
		}
	}
	if err != nil {
		t.Close()
		return nil, err
	}
	return t, nil
}

// checkProxy tells a proxy from a server that hangs up on everything.
func (t *Target) checkProxy() error {
	r := newGet([]byte(probeKey()))
	if _, err := t.peer.pipeline([]*request{r}); err != nil {
		return fmt.Errorf("server %s: %w; if it wants TLS or a certificate, see cairn import --help", t.peer.address, err)
	}
	return nil
}

// Close hangs up. A later request connects again.
func (t *Target) Close() {
	if t.peer != nil {
		t.peer.close()
		t.peer = nil
	}
}

// connect prefers a group's leader, which takes writes faster than a follower does.
func (t *Target) connect(ctx context.Context) (chosen traits, err error) {
	var failures error
	start, storeID := time.Now(), t.traits.storeID
	for _, address := range t.addresses {
		p, found, err := t.greet(ctx, address)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("server %s: %w", address, err))
			continue
		}
		if storeID = cmp.Or(storeID, found.storeID); len(t.addresses) > 1 && (found.storeID == "" || found.storeID != storeID) {
			p.close()
			t.Close()
			return chosen, fmt.Errorf("%s are not sites of one Cairn group; to load shards, give the address of their proxy", strings.Join(t.addresses, ", "))
		}
		if found.maxItemSize > 0 {
			t.maxItemSize = min(t.maxItemSize, found.maxItemSize)
		}
		if t.peer != nil && !found.leader {
			p.close()
			continue
		}
		t.Close()
		t.peer, chosen, p.silence = p, found, writeSilence
	}
	if t.peer == nil {
		return chosen, failures
	}
	if t.seekAgain = (time.Time{}); len(t.addresses) > 1 && !chosen.leader {
		t.seekAgain = time.Now().Add(time.Since(start) + retryPause)
	}
	// If no site leads, the next attempt tries another.
	t.addresses = append(t.addresses[1:], t.addresses[0])
	return chosen, nil
}

func (t *Target) greet(ctx context.Context, address string) (p *peer, found traits, err error) {
	if p, err = dial(ctx, address, t.options, greetingSilence); err != nil || t.traits.proxy {
		return p, t.traits, err
	}
	if err = p.login(); err == nil {
		found, err = p.describe()
	}
	if err != nil {
		p.close()
	}
	return p, found, err
}

func (p *peer) describe() (found traits, err error) {
	settings, err := p.stats("settings")
	if err != nil {
		return found, err
	}
	maxItemSize, _ := strconv.Atoi(settings["item_size_max"])
	if settings["range_limit"] != "" {
		group, err := p.stats("rep")
		return traits{
			cairn: true, meta: true, ignoresExpiry: settings["compat"] == "memcachedb", evicts: settings["evictions"] == "on",
			leader: group["rep_role"] == "leader", storeID: settings["store_id"], maxItemSize: maxItemSize,
		}, err
	}
	berkeley, err := p.stats("bdb")
	if err != nil {
		return found, err
	}
	// A server that does not know base64 keys might run a value as commands, so a read finds out.
	reply, err := p.ask([]byte("mg IA== b"))
	return traits{meta: reply == "EN" || reply == "HD", ignoresExpiry: berkeley["db_type"] != "", maxItemSize: maxItemSize}, err
}
