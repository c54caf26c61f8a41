package transfer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

const (
	// A server must answer the questions about itself within greetingTimeout, and a
	// write within writeTimeout, which outlasts Cairn's longest wait for eviction.
	greetingTimeout = 5 * time.Second
	writeTimeout    = 35 * time.Second
	retryPause      = 100 * time.Millisecond

	// twemproxy drops its connection to a server that refuses a value before all of it has
	// been sent, and gives this reply to every request that was on that connection.
	cutOffByProxy = "SERVER_ERROR Invalid argument"
	maxCutOffs    = 3
)

// Target is a running server, a proxy, or the sites of one group.
type Target struct {
	addresses    []string
	options      client.Options
	retryTimeout time.Duration // how long it may fail without progress
	traits       traits        // as first found
	peer         *peer         // nil between connections
	seekAgain    time.Time     // when to look for the leader, if peer is only a follower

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

// Connect reaches a Target, whose connections last until ctx ends.
func Connect(ctx context.Context, addresses []string, options client.Options) (*Target, error) {
	options.DialTimeout = greetingTimeout
	t := &Target{addresses: slices.Clone(addresses), options: options, retryTimeout: 30 * time.Second, maxItemSize: math.MaxInt}
	var err error
	t.traits, err = t.connect(ctx)
	if !errors.Is(err, errHungUp) || len(addresses) > 1 {
		return t, err
	}
	// A proxy hangs up on the greeting, but unlike a server that wants TLS it answers a get.
	t.traits = traits{proxy: true}
	if _, err := t.connect(ctx); err != nil {
		return nil, err
	}
	if _, err := t.peer.pipeline([]*request{newRequest("gets %s", probeKey())}); err != nil {
		return nil, fmt.Errorf("server %s: %w; if it wants TLS or a certificate, see cairn import --help", addresses[0], err)
	}
	return t, nil
}

// hangUp ends the connection. A later request connects again.
func (t *Target) hangUp() {
	if t.peer != nil {
		t.peer.close()
		t.peer = nil
	}
}

// connect prefers a group's leader, which takes writes faster than a follower does.
func (t *Target) connect(ctx context.Context) (chosen traits, err error) {
	var failures error
	start := time.Now()
	storeID := t.traits.storeID
	for _, address := range t.addresses {
		p, found, err := t.greet(ctx, address)
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("server %s: %w", address, err))
			continue
		}
		storeID = cmp.Or(storeID, found.storeID)
		if len(t.addresses) > 1 && (found.storeID == "" || found.storeID != storeID) {
			p.close()
			t.hangUp()
			return chosen, fmt.Errorf("%s are not sites of one Cairn group; to load shards, give the address of their proxy", strings.Join(t.addresses, ", "))
		}
		if found.maxItemSize > 0 {
			t.maxItemSize = min(t.maxItemSize, found.maxItemSize)
		}
		if t.peer != nil && !found.leader {
			p.close()
			continue
		}
		t.hangUp()
		p.timeout = writeTimeout
		t.peer, chosen = p, found
	}
	if t.peer == nil {
		return chosen, failures
	}
	t.seekAgain = time.Time{}
	if len(t.addresses) > 1 && !chosen.leader {
		t.seekAgain = time.Now().Add(time.Since(start) + retryPause)
	}
	// If no site leads, the next attempt tries another.
	t.addresses = append(t.addresses[1:], t.addresses[0])
	return chosen, nil
}

func (t *Target) greet(ctx context.Context, address string) (p *peer, found traits, err error) {
	p, err = dial(ctx, address, t.options, greetingTimeout)
	if err != nil || t.traits.proxy {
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
	reply, err := p.ask("mg IA== b")
	return traits{meta: reply == "EN" || reply == "HD", ignoresExpiry: berkeley["db_type"] != "", maxItemSize: maxItemSize}, err
}

// request is a command for one key that is safe to send twice.
type request struct {
	text      []byte  // with its line ends
	reply     string  // its final reply, or "" so far
	found     version // what a gets found
	uncertain bool    // an attempt with no final reply may have taken effect
	cutOffs   int
}

// version tells one state of an item from another.
type version struct {
	cas        uint64
	flags, sum uint32
}

func versionOf(c *store.Change) version {
	return version{cas: c.CAS, flags: c.Flags, sum: crc32.ChecksumIEEE(c.Value)}
}

func newRequest(format string, args ...any) *request {
	return &request{text: fmt.Appendf(nil, format+"\r\n", args...)}
}

func (r *request) done() bool { return r.reply != "" }

// exchange pipelines the requests until each is done. It sends again those that meet a
// failover or a lost connection, and gives up once none has been done for retryTimeout.
func (t *Target) exchange(ctx context.Context, requests []*request) error {
	var failingSince time.Time
	pending := slices.DeleteFunc(slices.Clone(requests), (*request).done)
	for len(pending) > 0 {
		round := pending
		if pending[0].cutOffs > 0 {
			round = pending[:1] // alone, to see whether it is the cause
		}
		trouble := t.attempt(ctx, round)
		before := len(pending)
		pending = slices.DeleteFunc(pending, (*request).done)
		if len(pending) < before || failingSince.IsZero() {
			failingSince = time.Now()
		}
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case trouble == nil:
			continue
		case errors.As(trouble, new(finalError)):
			return trouble
		case time.Since(failingSince) > t.retryTimeout:
			return fmt.Errorf("gave up after %v: %w", t.retryTimeout, trouble)
		}
		t.hangUp()
		time.Sleep(retryPause)
	}
	return nil
}

// finalError is a failure that trying again will not mend.
type finalError struct{ error }

// attempt returns the reason why some of the requests are not done.
func (t *Target) attempt(ctx context.Context, requests []*request) (trouble error) {
	if !t.seekAgain.IsZero() && time.Now().After(t.seekAgain) {
		t.hangUp()
	}
	if t.peer == nil {
		if _, err := t.connect(ctx); err != nil {
			return err
		}
	}
	replies, err := t.peer.pipeline(requests)
	for _, r := range requests[len(replies):] {
		r.uncertain = true
	}
	var final error
	for i, reply := range replies {
		r := requests[i]
		cause, failed := strings.CutPrefix(reply, "SERVER_ERROR ")
		if reply == cutOffByProxy {
			r.cutOffs++
		}
		switch {
		case !failed, isTooLarge(reply), r.cutOffs >= maxCutOffs:
			r.reply = reply
			continue
		case strings.HasPrefix(cause, store.ErrNoSpace.Error()), strings.HasPrefix(cause, "out of memory"):
			final = finalError{t.unexpected(reply)}
		case !hadNoEffect(cause):
			r.uncertain = true
		}
		trouble = t.unexpected(reply)
	}
	if err != nil {
		trouble = fmt.Errorf("server %s: %w", t.peer.address, err)
	}
	return cmp.Or(final, trouble)
}

// hadNoEffect reports whether a site has refused a request without passing it to its group.
func hadNoEffect(cause string) bool {
	return strings.HasPrefix(cause, "this site is not in touch with a leader") || strings.HasPrefix(cause, "this site is behind its leader")
}

func isTooLarge(reply string) bool { return strings.HasPrefix(reply, "SERVER_ERROR object too large") }

func (t *Target) unexpected(reply string) error {
	return fmt.Errorf("%s answered %.200q", strings.Join(t.addresses, ","), reply)
}
