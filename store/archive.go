package store

import (
	"cmp"
	"fmt"
	"time"

	"github.com/cairn-kv/cairn/store/internal/archive"
	"github.com/cairn-kv/cairn/store/internal/bucket"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/testhook"
	"github.com/cairn-kv/cairn/store/internal/throttle"
)

// The defaults and the limits of ArchiveOptions.
const (
	DefaultArchiveEvery   = time.Second
	MinArchiveEvery       = 10 * time.Millisecond
	DefaultArchiveKeep    = 7 * 24 * time.Hour
	MinArchiveKeep        = time.Minute
	DefaultArchiveBacklog = 1 << 30
)

// A small store takes no new base until its archive has this much log to replay.
const minReplay = 256 << 20

// Archive says where an archive is. Package backup reads one.
type Archive struct {
	// Path is a directory, or s3://bucket/prefix.
	Path string
	S3   S3Options

	// Recipients are age public keys, one on each line, to which all that is written is encrypted.
	// Identities are age secret keys, likewise. Only a reader needs one.
	Recipients, Identities string
}

// String leaves out the keys.
func (a Archive) String() string { return a.Path }

// S3Options say how to reach an S3-compatible store. Nothing is taken from anywhere else.
type S3Options struct {
	// Endpoint is https://HOST[:PORT] or http://HOST[:PORT]. The default is Amazon's.
	Endpoint, Region string

	AccessKey, SecretKey, SessionToken string

	// Timeout is how long a request may make no progress. The default is 30 seconds.
	Timeout time.Duration
}

// String leaves out the keys.
func (o S3Options) String() string { return o.Endpoint }

// ArchiveOptions have a DB keep an archive up to date, from which it can be restored as it was at any
// moment. In a group the leader does so, and every site should have the same options. Writers never wait for it.
type ArchiveOptions struct {
	// To is the archive. With no Path there is none.
	To Archive

	// Every is how often new writes are sent.
	Every time.Duration

	// Keep is how far back the archive must reach.
	Keep time.Duration

	// Backlog bounds the bytes of log that are kept only because the archive lacks them. Beyond it the
	// archive has a gap. It is in addition to Options.MaxDisk, and by default at most a quarter of that.
	Backlog int64
}

func (o ArchiveOptions) withDefaults(maxDisk int64) (ArchiveOptions, error) {
	if o.To.Path == "" {
		return ArchiveOptions{}, nil
	}
	o.Every = cmp.Or(o.Every, DefaultArchiveEvery)
	o.Keep = cmp.Or(o.Keep, DefaultArchiveKeep)
	o.Backlog = cmp.Or(o.Backlog, min(DefaultArchiveBacklog, cmp.Or(maxDisk/4, DefaultArchiveBacklog)))
	if o.Every < MinArchiveEvery || o.Keep < MinArchiveKeep || o.Backlog < 0 {
		return o, fmt.Errorf("an archive is sent at most every %v, is kept for at least %v, and has no negative backlog", MinArchiveEvery, MinArchiveKeep)
	}
	return o, nil
}

func (o ArchiveOptions) open() (*archive.Archive, error) {
	if o.To.Path == "" {
		return nil, nil //nolint:nilnil // there is none
	}
	a, err := archive.Open(archive.Address{Path: o.To.Path, S3: bucket.S3Options(o.To.S3), Recipients: o.To.Recipients})
	if err != nil {
		return nil, fmt.Errorf("archive: %w", err)
	}
	return a, nil
}

// startArchiver takes the fields Group, Leads and LeadersProgress of an archive.Config.
func (db *DB) startArchiver(group func() string, leads func() bool, leadersProgress func() uint64) error {
	o := db.options.Archive
	if db.archive == nil {
		return nil
	}
	hooks := testhook.Of(&db.options)
	c := archive.Config{
		Archive: db.archive, Dir: db.dir, Logger: db.options.Logger, Now: func() int64 { return int64(db.Now()) },
		Every: o.Every, Keep: o.Keep, Backlog: o.Backlog, MinCost: cmp.Or(hooks.MinReplay, minReplay), PartSize: hooks.PartSize,
		Group: group, Leads: leads, LeadersProgress: leadersProgress,
		DiskLow: db.space.DiskLow, Rest: func(worked time.Duration) { db.throttle.Rest(throttle.Scans, worked) },
	}
	a, err := archive.Start(c)
	db.archiver.Store(a)
	return err
}

// stopArchiver first has every write logged, so that the archive gets it.
func (db *DB) stopArchiver() {
	if a := db.archiver.Swap(nil); a != nil {
		if db.Err() == nil {
			_ = db.commits.ApplyIfLocal(db.commits.Newest()) // Close reports a failure
		}
		a.Stop(archive.Timeout)
	}
}

func (m *Member) leadersArchiveProgress() (sent uint64) {
	for _, site := range m.group.Status().Sites {
		sent = max(sent, site.Condition.Archived)
	}
	return sent
}

// Note implements NotingStep.
func (s *step) Note(job, items uint64, text string) error {
	if s.db.archive == nil || s.effects.Empty() {
		return nil
	}
	return s.effects.LogData(record.Event{Job: job, Items: items, Text: text}.Encode(), nil)
}

// flushNote returns what an archive's history is to say of a flush, or nil if there is no archive.
func (db *DB) flushNote() []byte {
	if db.archive == nil {
		return nil
	}
	count, exact := db.counts.Current(db.commits.Newest(), int64(db.Now()))
	e := record.Event{Items: count.Items, Text: "flush_all"}
	if !exact {
		e.Text += " (the items are as last counted)"
	}
	return e.Encode()
}

func (db *DB) archiveStats(l *statList) {
	if a := db.archiver.Load(); a != nil {
		l.size("archive_lag_us", a.Lag().Microseconds())
		l.count("archive_failures", a.Failures.Load())
		l.count("archive_gaps", a.Gaps.Load())
		l.count("archive_sent_bytes", a.Sent.Load())
		l.size("archive_backlog_bytes", db.log.Retained())
		l.size("archive_last_base_time", Time(a.BaseTime()).Unix())
	}
}
