package archive

import (
	"cmp"
	"encoding/binary"
	"errors"
	"hash/fnv"
	"math/rand/v2"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"

	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/vlog"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Stamper gives the commits of a single server their stamps.
type Stamper struct{ latest Stamp }

// NewStamper begins a run, and logs its first stamp.
func NewStamper(d *datadir.Dir) (*Stamper, error) {
	stored, err := stamps{}.stored(d.DB)
	if err != nil {
		return nil, err
	}
	s := &Stamper{Stamp{stored.Number, rand.Uint64()}}
	return s, d.Log.Write(s.Stamp)
}

// Stamp adds the next stamp to a batch. Batches must be logged in the order of their stamps.
func (s *Stamper) Stamp(b *pebble.Batch) error {
	s.latest.Number++
	return b.Set([]byte(record.StampKey), binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, s.latest.Number), s.latest.Run), nil)
}

// Disown keeps a directory from going on with any timeline that it has had. It comes before any
// change that has no stamp. Unless always is set, it writes only if there is a stamp.
func Disown(d *datadir.Dir, always bool) error {
	if stored, err := (stamps{}).stored(d.DB); err != nil || stored == (Stamp{}) && !always {
		return err
	}
	return d.Log.Write(func(b *pebble.Batch) error {
		return errors.Join(vlog.MarkUnlogged(b), b.Delete([]byte(record.StampKey), nil))
	})
}

// stamps finds the stamps of a single server, or of the named group.
type stamps struct{ group string }

func (s stamps) key() string {
	if s.group != "" {
		return record.GroupKey
	}
	return record.StampKey
}

func (s stamps) decode(value []byte) Stamp {
	switch {
	case len(value) < 16:
		return Stamp{}
	case s.group == "":
		return Stamp{binary.BigEndian.Uint64(value), binary.BigEndian.Uint64(value[8:])}
	}
	run := fnv.New64a()
	run.Write([]byte(s.group))
	return Stamp{binary.BigEndian.Uint64(value[8:]), run.Sum64()}
}

func (s stamps) stored(r pebble.Reader) (Stamp, error) {
	value, err := index.ReadMetadata(r, s.key())
	return s.decode(value), err
}

// logged is a record of the store's log.
type logged struct {
	wal.Record
	stamp    Stamp // zero if the record changes nothing that a client can see
	events   bool
	unlogged bool // the store changed here in a way that the log does not show
}

func (s stamps) inspect(r wal.Record) (logged, error) {
	l, key := logged{Record: r}, s.key()
	// A site logs the start of an epoch, which has only a stamp, whenever it hears of it. That
	// time must not pass on to the writes that follow.
	if header, _ := batchrepr.ReadHeader(r.Body); s.group != "" && header.Count == 1 {
		l.Time = 0
	}
	for rest := batchrepr.Read(r.Body); ; {
		kind, name, value, more, err := rest.Next()
		switch {
		case !more:
			return l, err
		case kind == pebble.InternalKeyKindLogData:
			if made, ok := record.ParseTimeNote(name); ok {
				l.Time = made
			}
			_, isEvent := record.ParseEvent(name)
			l.events, l.unlogged = l.events || isEvent, l.unlogged || vlog.IsUnlogged(name)
		case kind == pebble.InternalKeyKindSet && string(name) == key:
			l.stamp = s.decode(value)
		}
	}
}

// tail reads the store's log.
type tail struct {
	dir *datadir.Dir
	stamps
}

// latest returns the stamp of the store as it is.
func (t tail) latest() (s Stamp, err error) {
	err = t.dir.Use(func(db *pebble.DB) (err error) {
		s, err = t.stored(db)
		return err
	})
	return s, err
}

// follow visits the records from a position on, up to the log's present end or until visit returns
// false. They are durable. It returns the position after the last that it visited.
func (t tail) follow(from wal.Position, visit func(logged) bool) (wal.Position, error) {
	var failure error
	err := t.dir.Use(func(*pebble.DB) (err error) {
		from, err = t.dir.Log.Follow(from, func(r wal.Record) bool {
			var l logged
			l, failure = t.inspect(r)
			return failure == nil && visit(l)
		})
		return err
	})
	return from, cmp.Or(err, failure)
}

// hasHad reports whether a stamp is known to be this store's.
func (t tail) hasHad(s Stamp) bool {
	if own, err := t.latest(); err == nil && own.Run == s.Run {
		return true
	}
	_, found := t.seek(s)
	return found
}

// seek returns the position after the record that has a stamp, if the next commit follows from it.
func (t tail) seek(wanted Stamp) (wal.Position, bool) {
	// Going back a segment at a time keeps this from reading a whole log of large values.
	first := uint64(0)
	for _, segment := range slices.Backward(t.dir.Log.Unbroken()) {
		first = segment
		earlier := false
		_, err := t.follow(wal.Start(segment), func(l logged) bool {
			earlier = l.unlogged || l.stamp != Stamp{} && l.stamp.Number <= wanted.Number
			return !earlier && l.stamp == Stamp{} && l.End.Segment == segment
		})
		if err != nil || earlier {
			break
		}
	}
	var found, broken bool
	var at wal.Position
	_, err := t.follow(wal.Start(first), func(l logged) bool {
		if l.stamp == wanted {
			found, broken, at = true, false, l.End
		}
		broken = broken || l.unlogged
		return l.stamp.Number <= wanted.Number || !found && l.End.Segment == first
	})
	return at, err == nil && found && !broken
}
