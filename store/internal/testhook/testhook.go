// Package testhook lets the tests of other packages reach into a store. It adds no
// exported name to package store, which would be a promise for good.
package testhook

import (
	"context"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/archive"
	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/datadir"
)

// Hooks are the options that only tests set.
type Hooks struct {
	FS        vfs.FS // replaces the file system
	MinReplay int64  // the bytes of log after which an archive's next base is due
	PartSize  int    // the size of the parts in which a base is sent
	Parts     *Parts // is filled in when the store opens
}

// Parts are the parts of an open store that tests act on.
type Parts struct {
	Dir      *datadir.Dir
	Commits  *commit.Pipeline
	Archiver *atomic.Pointer[archive.Archiver]
}

// FlushMemtable moves every write so far into a table file.
func (p *Parts) FlushMemtable() error {
	if _, err := p.Commits.ApplyAll(); err != nil {
		return err
	}
	return p.Dir.Log.Flush(context.Background())
}

// Hidden is embedded in store.Options, under an unexported name.
type Hidden struct{ hooks Hooks }

func (h *Hidden) reveal() *Hooks { return &h.hooks }

// Of returns the hooks of a *store.Options.
func Of(options interface{ reveal() *Hooks }) *Hooks { return options.reveal() }
