package archive_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

var (
	tortureMoments = flag.Int("torture.moments", 12, "how many moments of an archive to write, of which half are restored")
	tortureSeed    = flag.Uint64("torture.seed", 1, "seed of the changes to the model")
)

// archiveModel makes random changes to a store and to a map, and keeps the map as it was at each moment.
type archiveModel struct {
	*rig
	random  *rand.Rand
	items   map[string]archivedItem
	moments []pastState
}

type pastState struct {
	time  time.Time
	items map[string]archivedItem
}

// Step marks a moment in the middle of a range change, whose outcome the map has already.
func (m *archiveModel) Step(fn func(store.Step) error) (store.Commit, error) {
	c, err := m.DB.Step(fn)
	must(m.T, errors.Join(err, m.Wait(c)))
	if m.random.IntN(2) == 0 {
		m.mark()
	}
	return c, nil
}

func (m *archiveModel) mark() {
	m.moments = append(m.moments, pastState{m.moment(), maps.Clone(m.items)})
}

func (m *archiveModel) put(key, value string) store.Commit {
	it := archivedItem{value: value, flags: m.random.Uint32()}
	m.items[key] = it
	_, c := m.Apply(store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(value), Flags: it.flags})
	return c
}

func (m *archiveModel) changeRange(prefix string, c store.Change, effect func(*archivedItem) (kept bool)) {
	for key, it := range m.items {
		if strings.HasPrefix(key, prefix) {
			if kept := effect(&it); kept {
				m.items[key] = it
			} else {
				delete(m.items, key)
			}
		}
	}
	_, err := rangeops.Apply(m, rangeops.Request{Interval: rangeops.Prefix([]byte(prefix)), Change: c}, nil)
	must(m.T, err)
}

func (m *archiveModel) act() {
	key := fmt.Sprint("k", m.random.IntN(30))
	switch n := m.random.IntN(40); {
	case n < 22:
		must(m.T, m.Wait(m.put(key, strings.Repeat(fmt.Sprint(m.random.Int()), []int{1, 20, 2000}[n%3]))))
	case n < 27:
		delete(m.items, key)
		c, _ := m.Write(&store.Change{Op: store.OpDelete, Key: []byte(key)}, new(store.Item)) // it may be missing
		must(m.T, m.Wait(c))
	case n < 29:
		m.changeRange(key[:2], store.Change{Op: store.OpDelete}, func(*archivedItem) bool { return false })
	case n < 32:
		expiry := store.Time(9e12 + m.random.Int64N(1e6))
		m.changeRange("k", store.Change{Op: store.OpTouch, Expiry: expiry}, func(it *archivedItem) bool { it.expiry = expiry; return true })
	case n < 35:
		for i := range 1200 {
			if _, ok := m.items[fmt.Sprint("n", i)]; !ok {
				m.put(fmt.Sprint("n", i), "0")
			}
		}
		m.changeRange("n", store.Change{Op: store.OpIncr, Delta: 1}, func(it *archivedItem) bool {
			n, _ := strconv.Atoi(it.value)
			it.value = strconv.Itoa(n + 1)
			return true
		})
	case n < 36:
		clear(m.items)
		c, err := m.Flush(0)
		must(m.T, errors.Join(err, m.Wait(c)))
	case n < 37:
		m.Restart()
	default: // with a write that may be lost
		old, had := m.items[key]
		m.put(key, fmt.Sprint(m.random.Int()))
		m.killArchiver()
		m.PowerCut()
		if !m.holds(key) && had {
			m.items[key] = old
		} else if !m.holds(key) {
			delete(m.items, key)
		}
	}
}

func (m *archiveModel) holds(key string) bool {
	got, _ := m.Read(key)
	return got == m.items[key].value
}

func TestArchiveMatchesAModel(t *testing.T) {
	t.Parallel()
	for name, place := range map[string]func(*testing.T) store.Archive{
		"directory": archiveInDir,
		"S3": func(t *testing.T) store.Archive {
			a, server := archiveOnS3(t)
			server.Falter(*tortureSeed, 30)
			return a
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			to := place(t)
			r := newSizedRig(t, store.ArchiveOptions{To: to}, 300<<10, 16<<10)
			m := &archiveModel{rig: r, random: rand.New(rand.NewPCG(*tortureSeed, uint64(len(name)))), items: map[string]archivedItem{}}
			for len(m.moments) < *tortureMoments {
				for range 1 + m.random.IntN(12) {
					m.act()
				}
				m.mark()
				if m.random.IntN(4) == 0 {
					r.awaitArchive()
					r.Advance(25 * time.Minute)
				}
			}
			must(t, r.Wait(m.put("last", "write")))
			r.awaitArchive()
			if all := history(t, to); len(all) != 1 || len(all[0].Faults) > 0 {
				t.Fatalf("the archive has %+v", all)
			}
			expectItems(t, restoreItems(t, backup.Source{Archive: to}), m.items)
			for _, i := range m.random.Perm(len(m.moments))[:len(m.moments)/2] {
				source, want := backup.Source{Archive: to, At: backup.Moment{Time: m.moments[i].time}}, m.moments[i].items
				if i%3 != 0 {
					expectItems(t, restoreItems(t, source), want)
					continue
				}
				maps.DeleteFunc(want, func(key string, _ archivedItem) bool { return key[0] != "kn"[i%2] })
				expectItems(t, itemsUnder(t, source, "kn"[i%2:][:1]), want)
			}
		})
	}
}

// itemsUnder reads a prefix as a dump does.
func itemsUnder(t *testing.T, source backup.Source, prefix string) map[string]archivedItem {
	image, _, lock, err := source.Open(t.Context(), t.TempDir(), []byte(prefix), nil)
	must(t, err)
	reader, err := store.NewReader(image)
	must(t, err)
	items := itemsIn(t, rangeops.Finished(reader, reader.Unfinished(), store.TimeOf(time.Now())))
	must(t, errors.Join(reader.Close(), lock.Close()))
	maps.DeleteFunc(items, func(key string, _ archivedItem) bool { return !strings.HasPrefix(key, prefix) })
	return items
}
