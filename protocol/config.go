package protocol

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store"
)

// The defaults of a Config.
const (
	DefaultMaxItemSize  = 1 << 20
	DefaultMaxConns     = 4096
	DefaultStallTimeout = time.Minute
)

// MinWildcardSize is the least length of Config.Wildcard.
const MinWildcardSize = 8

// CheckWildcard returns why a suffix cannot be Config.Wildcard, or nil.
func CheckWildcard(suffix string) error {
	unprintable := strings.ContainsFunc(suffix, func(r rune) bool { return r <= ' ' || r == 0x7f })
	if unprintable || len(suffix) < MinWildcardSize || len(suffix) >= store.MaxKeySize {
		return fmt.Errorf("is not %d to %d bytes with no space or control character", MinWildcardSize, store.MaxKeySize-1)
	}
	return nil
}

// Config configures a Server. The zero value has the defaults.
type Config struct {
	// MaxItemSize is the longest value that a client may store, up to
	// store.MaxValueSize. Longer values already stored stay readable.
	MaxItemSize int

	// MaxConns is the most connections open at once. One more is told why and
	// closed.
	MaxConns int

	// IdleTimeout, if not zero, closes a connection that has sent no request for
	// this long, or up to half as long again.
	IdleTimeout time.Duration

	// StallTimeout does the same in the middle of a request, and to a client
	// that is not reading its replies. Either may be holding a large buffer, a
	// snapshot or a range change.
	StallTimeout time.Duration

	// TLS, if set, secures the TCP connections of Serve.
	TLS *tls.Config

	// Authenticate, if set, must accept a connection's user and password before
	// it can do anything else. It should take constant time.
	//
	// UDP and the draft cannot authenticate, so they cannot be served with this,
	// nor with a TLS that asks for client certificates.
	Authenticate func(user, password []byte) bool

	// ReadOnly, if set, is asked about each user that Authenticate has accepted. If it
	// returns true, the connection can change no item, and nothing about the server.
	ReadOnly func(user []byte) bool

	// Wildcard, if set, makes a key that ends with it stand for every key that begins with the
	// rest. It has MinWildcardSize bytes or more, and no space or control character. It should be
	// random, so that no key that is made of a user's text ends with it.
	Wildcard string

	// RangeLimit, if not zero, refuses a range command unless it limits itself
	// to at most this many items.
	RangeLimit uint64

	// DisableFlush refuses flush_all.
	DisableFlush bool

	// Memcachedb keeps the behaviour that memcachedb's applications rely on: expiry
	// times are ignored, flush_all is an unknown command, delete takes a time,
	// and an rget that fits both forms is read as memcachedb's.
	Memcachedb bool

	// Compact serves db_compact, and Checkpoint serves db_checkpoint and
	// db_archive. Without them those commands are refused. Their context ends at
	// Shutdown. For a store.DB they are Crawler.Compact and DB.TrimLogs.
	Compact, Checkpoint func(context.Context) error

	// OnSample, if set, is told how long about one command in 64 took, up to the
	// sending of its reply. command is get, set, delete, incr, decr, touch,
	// range_get or range_change. It must not block.
	OnSample func(command string, took time.Duration)

	// Version is shown as the statistic cairn_version.
	Version string

	// Logger receives the server's messages, and the verbosity command sets its
	// level. The default drops them.
	Logger hclog.Logger
}

func (c Config) check() error {
	switch {
	case c.MaxItemSize < 0 || c.MaxItemSize > store.MaxValueSize:
		return fmt.Errorf("item size limit of %d bytes is outside 1 to %d", c.MaxItemSize, store.MaxValueSize)
	case c.MaxConns < 0:
		return fmt.Errorf("connection limit of %d is negative", c.MaxConns)
	case c.IdleTimeout < 0 || c.StallTimeout < 0:
		return errors.New("a timeout is negative")
	}
	if err := CheckWildcard(c.Wildcard); err != nil && c.Wildcard != "" {
		return fmt.Errorf("the wildcard suffix %w", err)
	}
	return nil
}

func (c *Config) setDefaults() {
	c.MaxItemSize = cmp.Or(c.MaxItemSize, DefaultMaxItemSize)
	c.MaxConns = cmp.Or(c.MaxConns, DefaultMaxConns)
	c.StallTimeout = cmp.Or(c.StallTimeout, DefaultStallTimeout)
	c.DisableFlush = c.DisableFlush || c.Memcachedb
	c.Version = cmp.Or(c.Version, "unknown")
	c.Logger = cmp.Or(c.Logger, hclog.NewNullLogger())
}

var errCannotAuthenticate = errors.New("UDP and the draft protocol cannot authenticate their clients")

func (c Config) authenticates() bool {
	return c.Authenticate != nil || c.TLS != nil && c.TLS.ClientAuth >= tls.RequireAnyClientCert
}
