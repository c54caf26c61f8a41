package replica

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

// fill begins an epoch, and applies items whose values are on both sides of vlog.LargeValue.
func fill(t *testing.T, m machine, letter string, from, to int) map[string]string {
	m.Apply(m.Index()+1, []byte("\x01leader"))
	items, sizes := map[string]string{}, []int{0, 10, vlog.LargeValue - 1, vlog.LargeValue, 4000, 20_000}
	for i := from; i < to; i++ {
		size := sizes[i%len(sizes)]
		if i%100 == 0 {
			size = 1 << 20
		}
		key := fmt.Sprintf("k%04d", i)
		items[key] = strings.Repeat(key+letter, size/len(key)+1)[:size]
		set(t, m, key, items[key])
	}
	return items
}

func set(t *testing.T, m machine, key, value string) {
	var b pebble.Batch
	must(t, index.Put(&b, []byte(key), new(record.Item).AppendHeader(nil), []byte(value)))
	if m.Apply(m.Index()+1, append(binary.BigEndian.AppendUint64([]byte{batchEntry}, m.Applied()+1), b.Repr()...)) == 0 {
		t.Fatal("the batch was not applied:", m.Group.Err())
	}
}

func readItems(m machine) (map[string]string, error) {
	log, items := m.store.Dir.Log, map[string]string{}
	defer log.Pin().Release()
	var loadErr error
	_, err := index.Scan(m.store.Dir.DB, nil, nil, func(key []byte, it *record.Item, _ int) bool {
		loaded := *it
		loadErr = log.Load(key, &loaded)
		items[string(key)] = string(loaded.Value)
		return loadErr == nil
	})
	return items, errors.Join(err, loadErr)
}

func expectItems(t *testing.T, when string, m machine, want map[string]string) {
	t.Helper()
	if got, err := readItems(m); err != nil || !maps.Equal(got, want) {
		t.Fatalf("%s there are %d items (%v), which are not the %d wanted", when, len(got), err, len(want))
	}
}

// sweep renews the live bytes of the segments, as the crawler does.
func sweep(m machine) error {
	count := m.store.Dir.Log.BeginCount()
	_, err := index.Scan(m.store.Dir.DB, nil, nil, func(key []byte, it *record.Item, _ int) bool {
		count.Add(key, it)
		return true
	})
	if err == nil {
		count.Finish()
	}
	return err
}

// collect empties the segments, newest first, since those are an install's.
func collect(ctx context.Context, m machine) (err error) {
	log := m.store.Dir.Log
	for segments := log.Segments(); len(segments) > 0 && err == nil && ctx.Err() == nil; segments = segments[:len(segments)-1] {
		err = log.Collect(context.Background(), segments[len(segments)-1].Number, func(all []vlog.Entry) error {
			current, err := log.Current(all)
			return cmp.Or(err, log.Move(current))
		})
	}
	return err
}

// received returns a checkpoint as it arrives at a follower.
func received(t *testing.T, leader machine, format int) string {
	dir, remove, err := leader.Checkpoint(t.Context(), format)
	must(t, err)
	copied := t.TempDir()
	must(t, errors.Join(os.CopyFS(copied, os.DirFS(dir)), remove()))
	if left, err := os.ReadDir(filepath.Dir(dir)); len(left) > 0 || err != nil {
		t.Errorf("the checkpoint left %v (%v)", left, err)
	}
	return copied
}

func TestInstallWhileSegmentsAreCollected(t *testing.T) {
	for format := 1; format <= datadir.FormatVersion; format++ {
		t.Run(fmt.Sprint("format ", format), func(t *testing.T) {
			leader, path := newMachine(t), t.TempDir()
			follower, stop := openMachine(t, path)
			old, want := fill(t, follower, "o", 0, 150), fill(t, leader, "n", 50, 500)
			checkpoint := received(t, leader, format)

			ctx, cancel := context.WithCancel(t.Context())
			var background sync.WaitGroup
			for _, work := range []func() error{
				func() error { return sweep(follower) },
				func() error { return collect(ctx, follower) },
				func() error {
					got, err := readItems(follower)
					if err == nil && !maps.Equal(got, old) && !maps.Equal(got, want) {
						return errors.New("a read saw neither the old data nor the new")
					}
					return err
				},
			} {
				background.Go(func() {
					for ctx.Err() == nil {
						if err := work(); err != nil {
							t.Error(err)
							return
						}
					}
				})
			}
			err := follower.Install(checkpoint)
			cancel()
			background.Wait()
			must(t, errors.Join(err, os.RemoveAll(checkpoint)))
			expectItems(t, "after the install", follower, want)

			must(t, stop())
			follower, stop = openMachine(t, path)
			expectItems(t, "after a restart", follower, want)
			if follower.position != leader.position {
				t.Errorf("the follower is at %+v, and the leader at %+v", follower.position, leader.position)
			}
			must(t, errors.Join(sweep(follower), collect(t.Context(), follower)))
			expectItems(t, "after a collection", follower, want)
			must(t, stop())
		})
	}
}

// copyAtRest returns what a kill would leave of an open directory. It copies again if
// background work changed a file meanwhile.
func copyAtRest(t *testing.T, dir string) string {
	sizes := func() map[string]int64 {
		paths, err := filepath.Glob(filepath.Join(dir, "*", "*"))
		must(t, err)
		all := map[string]int64{}
		for _, path := range paths {
			if info, err := os.Stat(path); err == nil {
				all[path] = info.Size()
			}
		}
		return all
	}
	for {
		before, copied := sizes(), t.TempDir()
		if err := os.CopyFS(copied, os.DirFS(dir)); maps.Equal(before, sizes()) {
			must(t, err)
			return copied
		}
	}
}

func TestKillJustAfterAnInstallKeepsIt(t *testing.T) {
	for format := 1; format <= datadir.FormatVersion; format++ {
		leader, follower := newMachine(t), newMachine(t)
		fill(t, follower, "o", 1, 30) // still to be replayed
		want := fill(t, leader, "n", 10, 60)
		must(t, follower.Install(received(t, leader, format)))
		want["later"] = strings.Repeat("v", 1000)
		set(t, follower, "later", want["later"])

		restarted, stop := openMachine(t, copyAtRest(t, follower.store.Dir.Path))
		expectItems(t, fmt.Sprint("with format ", format), restarted, want)
		must(t, stop())
	}
}

func TestCheckpointInFormat1HasNothingOfTheLog(t *testing.T) {
	leader := newMachine(t)
	want := fill(t, leader, "n", 0, 20)
	dir := received(t, leader, 1)
	format, err := os.ReadFile(filepath.Join(dir, disk.FormatFile))
	if _, logErr := os.Stat(filepath.Join(dir, disk.LogDir)); string(format) != "cairn format 1\n" || logErr == nil {
		t.Errorf("its format is %q (%v), and its log gives %v", format, err, logErr)
	}
	db, err := pebble.Open(filepath.Join(dir, disk.PebbleDir), &pebble.Options{ReadOnly: true})
	must(t, err)
	got := map[string]string{}
	_, err = index.ScanKeys(db, []byte{0}, []byte("\xff\xff"), func(name, value []byte) (_ bool, err error) {
		var it record.Item
		if key, ok := record.ItemKey(name); ok {
			err = it.Decode(key, value)
			got[string(key)] = string(it.Value)
		}
		if it.InLog() || string(name) >= record.LocalSpace {
			t.Errorf("it has %q", name)
		}
		return true, err
	})
	if must(t, errors.Join(err, db.Close())); !maps.Equal(got, want) {
		t.Errorf("it has %d items, which are not the %d wanted", len(got), len(want))
	}
}
