package consensus

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"path/filepath"
	"regexp"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// A member of version 1 has a Pebble database for its log. An entry's key is
// pebbleEntries and its index. Its value is its term, its type in one byte, and its data.
// Raft's own few values are under pebbleStable, and so is the snapshot, as JSON.
const (
	pebbleEntries     = 'e'
	pebbleStable      = 's'
	pebbleEntryHeader = 9
	pebbleSnapshot    = "snapshot"
)

// migratedRecord is about how many bytes of small entries go in one record.
const migratedRecord = 16 << 10

// migrate copies the log of a version 1 member into segments, which lie beside Pebble's
// files. Pebble is only read, and raising the version in the identity file is the one step
// that puts the copy in its place. So a crash before that has the next start begin again,
// and after it no release that would read Pebble accepts the directory.
func (l *logStore) migrate() error {
	db, err := pebble.Open(l.dir, &pebble.Options{
		FS: l.group.config.LogFS, ReadOnly: true, CacheSize: 2 << 20, MemTableSize: 2 << 20, MaxOpenFiles: 32,
		// Pebble has no fatal errors but those of writing, and of damage, which the read reports too.
		Logger:        disk.Logger{Log: l.group.config.Logger.Named("raft-log"), Fatal: func(err error) { panic(err) }},
		EventListener: &pebble.EventListener{DataCorruption: func(pebble.DataCorruptionInfo) {}},
	})
	if err != nil {
		return err
	}
	if err := errors.Join(l.copyFrom(db), db.Close()); err != nil {
		return damage.OfPebble(err)
	}
	if err := l.group.changeIdentity(func(id *identity) { id.Version = memberVersion }); err != nil {
		return err
	}
	l.group.config.Logger.Info("upgraded the replication log")
	return nil
}

func (l *logStore) copyFrom(db *pebble.DB) error {
	if err := l.removeFiles(isLogFile); err != nil {
		return err
	}
	if err := l.create(); err != nil {
		return err
	}
	if err := l.copyEntries(db); err != nil {
		return err
	}
	if err := l.log.Sync(); err != nil {
		return err
	}
	s := *l.state.Load()
	s.Stable = map[string][]byte{}
	err := scanSpace(db, pebbleStable, func(name, value []byte) error {
		if string(name) == pebbleSnapshot {
			return json.Unmarshal(value, &s.Snapshot)
		}
		s.Stable[string(name)] = bytes.Clone(value)
		return nil
	})
	if err != nil {
		return err
	}
	return l.saveState(&s)
}

func (l *logStore) copyEntries(db *pebble.DB) error {
	var entries []*raft.Log
	size := 0
	flush := func() (err error) {
		if len(entries) > 0 {
			err = l.append(entries[0].Index, entries, false) // one sync at the end does for all
		}
		entries, size = nil, 0
		return err
	}
	err := scanSpace(db, pebbleEntries, func(name, value []byte) error {
		if len(name) != 8 || len(value) < pebbleEntryHeader {
			return fmt.Errorf("its entry %x is damaged", name)
		}
		index := binary.BigEndian.Uint64(name)
		if n := len(entries); n > 0 && (size+len(value) > migratedRecord || entries[n-1].Index+1 != index) {
			if err := flush(); err != nil {
				return err
			}
		}
		size += len(value)
		entries = append(entries, &raft.Log{
			Index: index, Term: binary.BigEndian.Uint64(value), Type: raft.LogType(value[pebbleEntryHeader-1]), Data: bytes.Clone(value[pebbleEntryHeader:]),
		})
		return nil
	})
	if err != nil {
		return err
	}
	return flush()
}

// scanSpace visits the keys that begin with a byte, and leaves that out.
func scanSpace(db *pebble.DB, space byte, visit func(name, value []byte) error) error {
	iter, err := db.NewIter(&pebble.IterOptions{LowerBound: []byte{space}, UpperBound: []byte{space + 1}})
	if err != nil {
		return err
	}
	for more := iter.First(); more && err == nil; more = iter.Next() {
		err = visit(iter.Key()[1:], iter.Value())
	}
	return errors.Join(err, iter.Close())
}

// removePebble runs at every start, since a crash may have come just after a migration.
func (l *logStore) removePebble() error {
	// A killed process may have raised the version, and not made that durable.
	if err := disk.SyncDir(vfs.Default, l.group.config.DataDir); err != nil {
		return err
	}
	return l.removeFiles(pebbleFile.MatchString)
}

var pebbleFile = regexp.MustCompile(`^(\d+\.(log|sst)|(MANIFEST|OPTIONS)-\d+|(marker|temporary)\..*|LOCK)$`)

func isLogFile(name string) bool {
	_, segment := wal.ParseName(name)
	return segment || name == stateFile
}

func (l *logStore) removeFiles(doomed func(name string) bool) error {
	names, err := l.guard.List(l.dir)
	for _, name := range names {
		if err == nil && doomed(name) {
			err = l.guard.Remove(filepath.Join(l.dir, name))
		}
	}
	return err
}
