package consensus

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// memberVersion covers the identity file and the log. In version 1 the log was a Pebble database.
const memberVersion = 2

// identity is disk.MemberFile. Writing it is what makes a directory a member's.
type identity struct {
	Version int
	Site    string
	Address string
	Group   string // empty until the file is written

	Joining string `json:",omitempty"` // through this site, until it has caught up
	Seizing bool   `json:",omitempty"`

	// Disowned is set once the leader has said that this site is no member, which
	// its log does not show if it was away.
	Disowned bool `json:",omitempty"`

	// Replaces is the groups that this one took over by force, and ReplacedBy the
	// site that did so to this one.
	Replaces   []string `json:",omitempty"`
	ReplacedBy string   `json:",omitempty"`

	// Sum is the CRC-32 of the file without it. Version 1 has none.
	Sum *uint32 `json:",omitempty"`
}

func (id identity) sum() uint32 {
	id.Sum = nil
	text, _ := json.Marshal(id) // it has only strings, numbers and switches
	return crc32.ChecksumIEEE(text)
}

func newID() string { return strings.ToLower(rand.Text()[:16]) }

func loadIdentity(c Config) (*identity, error) {
	text, err := os.ReadFile(filepath.Join(c.DataDir, disk.MemberFile))
	if errors.Is(err, fs.ErrNotExist) {
		if !c.Found && c.Join == "" {
			return nil, errors.New("it is in no group yet: found one with -M, or join one with -O")
		}
		return &identity{Version: memberVersion, Site: newID(), Address: c.Address}, nil
	}
	if err != nil {
		return nil, err
	}
	var id identity
	err = json.Unmarshal(text, &id)
	switch {
	case id.Version > memberVersion:
		return nil, fmt.Errorf("a newer release of Cairn made it a member (member format %d; this release has %d): upgrade Cairn", id.Version, memberVersion)
	case err != nil, id.Version < 1, id.Site == "", id.Group == "", id.Sum != nil && *id.Sum != id.sum():
		return nil, fmt.Errorf("%w: move the directory aside, and join again", damage.In(filepath.Join(c.DataDir, disk.MemberFile), "it is not as Cairn wrote it"))
	case id.ReplacedBy != "":
		return nil, replacedError(id.ReplacedBy)
	case id.Address != c.Address:
		return nil, fmt.Errorf("it belongs to the site %q, not %q: a new address joins with a new directory", id.Address, c.Address)
	}
	return &id, nil
}

func replacedError(by string) error {
	return fmt.Errorf("the site %q has taken this group over by force: move this data directory aside, and join that site with -O", by)
}

// stopIfReplaced ends this site if the other says that its group has been taken over.
func (g *Group) stopIfReplaced(theirs hello) {
	name := g.Name()
	if name == "" || !slices.Contains(theirs.Replaces, name) {
		return
	}
	g.workers.Go(func() {
		g.changing.Lock()
		defer g.changing.Unlock()
		if g.Name() == name {
			err := g.changeIdentity(func(id *identity) { id.ReplacedBy = theirs.From })
			g.Fail(errors.Join(replacedError(theirs.From), err))
		}
	})
}

// changeIdentity saves a changed identity, and then uses it. It needs g.changing, or Start to be running.
func (g *Group) changeIdentity(change func(*identity)) error {
	id := *g.identity.Load()
	change(&id)
	id.Sum = new(id.sum())
	text, _ := json.Marshal(id) // as in sum
	if err := disk.Replace(vfs.Default, filepath.Join(g.config.DataDir, disk.MemberFile), append(text, '\n')); err != nil {
		return err
	}
	g.identity.Store(&id)
	return nil
}

// self is this site as Raft knows it. Raft dials by address alone, so that holds the ID too.
func (g *Group) self() raft.Server {
	return raft.Server{ID: raft.ServerID(g.ID()), Address: raft.ServerAddress(g.ID() + "@" + g.config.Address)}
}

// split takes a Raft address apart. A bare HOST:PORT has no ID.
func split(address raft.ServerAddress) (id, hostPort string) {
	if id, hostPort, ok := strings.Cut(string(address), "@"); ok {
		return id, hostPort
	}
	return "", string(address)
}

func hostPort(address raft.ServerAddress) string {
	_, hostPort := split(address)
	return hostPort
}
