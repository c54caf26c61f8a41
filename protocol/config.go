package protocol

import (
	"cmp"
	"fmt"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/store"
)

// The defaults of a Config.
const (
	DefaultMaxItemSize = 1 << 20
	DefaultMaxConns    = 4096
)

// Config configures a Server. The zero value has the defaults.
type Config struct {
	// MaxItemSize is the longest value that a client may store, up to
	// store.MaxValueSize. Longer values already stored stay readable.
	MaxItemSize int

	// MaxConns is the most connections open at once. One more is told why and
	// closed.
	MaxConns int

	// RangeLimit, if not zero, refuses a range command unless it limits itself
	// to at most this many items.
	RangeLimit uint64

	// DisableFlush refuses flush_all.
	DisableFlush bool

	// Version is shown as the statistic cairn_version.
	Version string

	// Logger receives the server's messages, and the verbosity command sets its
	// level. The default drops them.
	Logger hclog.Logger
}

func (c Config) settings() (command.Settings, error) {
	if c.MaxItemSize < 0 || c.MaxItemSize > store.MaxValueSize {
		return command.Settings{}, fmt.Errorf("item size limit of %d bytes is outside 1 to %d", c.MaxItemSize, store.MaxValueSize)
	}
	if c.MaxConns < 0 {
		return command.Settings{}, fmt.Errorf("connection limit of %d is negative", c.MaxConns)
	}
	if c.Logger == nil {
		c.Logger = hclog.NewNullLogger()
	}
	return command.Settings{
		MaxItemSize:  cmp.Or(c.MaxItemSize, DefaultMaxItemSize),
		MaxConns:     cmp.Or(c.MaxConns, DefaultMaxConns),
		RangeLimit:   c.RangeLimit,
		DisableFlush: c.DisableFlush,
		Version:      cmp.Or(c.Version, "unknown"),
		Logger:       c.Logger,
	}, nil
}
