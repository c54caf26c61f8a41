package backup

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

const (
	manifestVersion = 2
	manifestPrefix  = "cairn backup "
	maxManifestSize = 64 << 20
	filesDir        = "files"
)

type manifest struct {
	version int
	created time.Time
	entries []entry

	// Version 1 lacks these. It is still written for a directory of format 1, which release
	// 0.1.0 can then restore.
	identity datadir.Identity
	items    uint64
}

type entry struct {
	name   string // in a data directory
	size   int64
	digest string
}

// object is where a backup keeps the entry.
func (e entry) object() string { return path.Join(filesDir, e.digest[:16]+"-"+path.Base(e.name)) }

// describe reads an image to make its manifest.
func describe(ctx context.Context, image store.Image, progress Progress) (m manifest, err error) {
	m = manifest{version: 1, created: time.Now()}
	if m.identity, err = identityOf(image); err != nil {
		return m, err
	}
	for _, name := range slices.Sorted(maps.Keys(image)) {
		e, err := copyFile(ctx, io.Discard, image[name], progress.in("reading"))
		if err != nil {
			return m, err
		}
		e.name = name
		if name == disk.IdentityFile || path.Dir(name) == disk.LogDir {
			m.version = manifestVersion
		}
		m.entries = append(m.entries, e)
	}
	_, err = parseManifest(m.encode()) // a stray file may have a name that a manifest cannot hold
	return m, err
}

// image returns the manifest's files, in the backup at dir.
func (m manifest) image(dir string) store.Image {
	image := store.Image{}
	for _, e := range m.entries {
		image[e.name] = filepath.Join(dir, e.object())
	}
	return image
}

func (m manifest) size() (size int64) {
	for _, e := range m.entries {
		size += e.size
	}
	return size
}

func (m manifest) encode() []byte {
	text := fmt.Appendf(nil, "%s%d\ncreated %s\n", manifestPrefix, m.version, m.created.UTC().Format(time.RFC3339))
	if m.version > 1 {
		text = fmt.Appendf(text, "%s\nitems %d\n", strings.Join(append([]string{"store"}, m.identity...), " "), m.items)
	}
	for _, e := range m.entries {
		text = fmt.Appendf(text, "%s %d %s\n", e.digest, e.size, e.name)
	}
	return seal(text)
}

func seal(text []byte) []byte { return fmt.Appendf(text, "end %x\n", sha256.Sum256(text)) }

func readManifest(dir string) (manifest, error) {
	name := filepath.Join(dir, disk.ManifestFile)
	f, err := os.Open(name)
	if err != nil {
		return manifest{}, err
	}
	text, err := io.ReadAll(io.LimitReader(f, maxManifestSize))
	if err := errors.Join(err, f.Close()); err != nil {
		return manifest{}, err
	}
	m, err := parseManifest(text)
	if err != nil && !errors.Is(err, store.ErrNewerFormat) {
		err = damaged(name, err.Error())
	}
	return m, err
}

func parseManifest(text []byte) (m manifest, err error) {
	text = bytes.ReplaceAll(bytes.TrimPrefix(text, []byte("\ufeff")), []byte("\r\n"), []byte("\n"))
	lines := strings.Split(strings.TrimSuffix(string(text), "\n"), "\n")
	m.version, err = strconv.Atoi(strings.TrimPrefix(lines[0], manifestPrefix))
	if err == nil && m.version > manifestVersion {
		return m, fmt.Errorf("%s was %w (backup format %d)", disk.ManifestFile, store.ErrNewerFormat, m.version)
	}
	last := len(lines) - 1
	if err != nil || last < 2 || lines[last] != fmt.Sprintf("end %x", sha256.Sum256([]byte(strings.Join(lines[:last], "\n")+"\n"))) {
		return m, errors.New("its checksum does not match")
	}
	if m.created, err = time.Parse("created "+time.RFC3339, lines[1]); err != nil {
		return m, errors.New("line 2 is not its time")
	}
	files := lines[2:last]
	if m.version > 1 {
		match := regexp.MustCompile(`^store((?: [0-9A-Za-z]{8,64}){0,2})\nitems ([0-9]{1,19})$`).FindStringSubmatch(strings.Join(files[:min(2, len(files))], "\n"))
		if match == nil {
			return m, errors.New("lines 3 and 4 do not describe a store")
		}
		m.items, _ = strconv.ParseUint(match[2], 10, 64) // 19 digits fit
		m.identity, files = strings.Fields(match[1]), files[2:]
	}
	// The names are all that keeps a restore inside its directory.
	form := regexp.MustCompile(`^([0-9a-f]{64}) ([0-9]{1,18}) (` + disk.FormatFile + `|` + disk.IdentityFile + `|` + disk.PebbleDir + `/\w[\w.-]{0,200}|` + disk.LogDir + `/[0-9]{6,20})$`)
	seen := map[string]bool{}
	for _, line := range files {
		match := form.FindStringSubmatch(line)
		if match == nil || seen[match[3]] {
			return m, fmt.Errorf("%q does not describe a file of a data directory", line)
		}
		seen[match[3]] = true
		size, _ := strconv.ParseInt(match[2], 10, 64) // 18 digits fit
		m.entries = append(m.entries, entry{name: match[3], size: size, digest: match[1]})
	}
	return m, nil
}

func identityOf(image store.Image) (datadir.Identity, error) {
	if image[disk.IdentityFile] == "" {
		return nil, nil
	}
	return datadir.ReadIdentity(vfs.Default, image[disk.IdentityFile])
}

// itemsIn returns how many items a backup in dir holds, or 0 if it cannot be read.
func (m manifest) itemsIn(ctx context.Context, dir string, progress Progress) uint64 {
	if m.version > 1 || len(m.entries) == 0 {
		return m.items
	}
	contents, _ := store.Verify(ctx, m.image(dir), progress.in("comparing")) // it is about to be replaced
	return contents.Items
}
