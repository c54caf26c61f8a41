package transfer

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/cmd/internal/memcachedb"
)

// A database is known by its first bytes.
const btree = "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x62\x31\x05\x00"

func put(t *testing.T, path, content string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(t, os.WriteFile(path, []byte(content), 0o600))
}

// migrate records an import into dir, of a database or else of a live server.
func migrate(t *testing.T, dir, database string, replaces bool) {
	t.Helper()
	i := Import{Again: "cairn import", DBFile: "data.db"}
	if database != "" {
		var err error
		i.Baseline, err = memcachedb.Home{Database: database}.Baseline()
		must(t, err)
	}
	must(t, i.prepareMark(dir, replaces)())
}

func expectStart(t *testing.T, dir, dbFile, refusal string) {
	t.Helper()
	if _, err := CheckImported(dir, dbFile, ""); (err == nil) != (refusal == "") || err != nil && !strings.Contains(err.Error(), refusal) {
		t.Errorf("-f %s gave %v, want %q", dbFile, err, refusal)
	}
}

func TestOnlyReplaceRenewsAnOutdatedMark(t *testing.T) {
	for _, layout := range []string{"in place", "elsewhere", "of release 0.1.0"} {
		home, other := t.TempDir(), t.TempDir()+"/data.db"
		dir, database := home, home+"/data.db"
		if layout == "elsewhere" {
			dir = t.TempDir()
		}
		put(t, database, btree+"one")
		put(t, other, btree)
		migrate(t, dir, database, false)
		migrate(t, dir, other, false) // which must not make it forget the first
		if layout == "of release 0.1.0" {
			put(t, filepath.Join(dir, memcachedb.ImportedFile), "cairn import\n")
		}
		put(t, database, btree+"two")
		must(t, os.Chtimes(database, time.Time{}, time.Now().Add(time.Hour)))
		for _, source := range []string{"", other, database} {
			migrate(t, dir, source, false)
			expectStart(t, dir, "data.db", "out of date")
		}
		migrate(t, dir, database, true)
		expectStart(t, dir, "data.db", "")
	}
}

func TestAnotherDatabaseIsNotServed(t *testing.T) {
	const refusal = "but Cairn's copy is of"
	home := t.TempDir()
	put(t, home+"/data.db", btree)
	put(t, home+"/old.db", btree)
	migrate(t, home, home+"/data.db", false)
	expectStart(t, home, "old.db", refusal)
	expectStart(t, home, home+"/old.db", refusal)
	for _, name := range []string{"data.db", home + "/data.db", "missing.db"} {
		expectStart(t, home, name, "")
	}

	migrate(t, home, home+"/old.db", true)
	migrate(t, home, "", false)
	expectStart(t, home, "old.db", "")
	expectStart(t, home, "data.db", refusal)

	put(t, filepath.Join(home, memcachedb.ImportedFile), memcachedb.ImportCommand(home, "data.db", "", home)+"\n") // as release 0.1.0 did
	expectStart(t, home, "old.db", refusal)
	expectStart(t, home, "data.db", "")
	put(t, filepath.Join(home, memcachedb.ImportedFile), "kept\n")
	expectStart(t, home, "old.db", "")
}

func TestOnlyAChangedDatabaseIsRefused(t *testing.T) {
	for _, inPlace := range []bool{true, false} {
		home, dir := t.TempDir(), t.TempDir()
		if inPlace {
			dir = home
		}
		database := home + "/data.db"
		put(t, database, btree+"one")
		migrate(t, dir, database, false)
		check := func(content string) error {
			put(t, database, content)
			must(t, os.Chtimes(database, time.Time{}, time.Now().Add(time.Hour)))
			_, err := CheckImported(dir, "data.db", "")
			return err
		}
		if err := check(btree + "one"); err != nil {
			t.Errorf("a copy of the database gave %v", err)
		}
		if err := check(btree + "two"); err == nil || !strings.Contains(err.Error(), " --replace "+home) {
			t.Errorf("a changed database gave %v", err)
		}
		// The mark of release 0.1.0 has only the command.
		put(t, filepath.Join(dir, memcachedb.ImportedFile), "cairn import\n")
		if err := check(btree + "one"); (err != nil) != inPlace {
			t.Errorf("a later time gave %v", err)
		} else if inPlace && (!strings.Contains(err.Error(), "may have changed") || !strings.Contains(err.Error(), " dump -H "+dir)) {
			t.Errorf("a later time is not certain, and gave %v", err)
		}
	}
}
