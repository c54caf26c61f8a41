package transfer

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// A database is known by its first bytes.
const btree = "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x62\x31\x05\x00"

func put(t *testing.T, path, content string) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o700))
	must(t, os.WriteFile(path, []byte(content), 0o600))
}

func TestDBConfigPlacesTheFiles(t *testing.T) {
	home := t.TempDir()
	for _, dir := range []string{".", "a", "b", "flag"} {
		put(t, filepath.Join(home, dir, "data.db"), btree)
		put(t, filepath.Join(home, dir, "log.0000000001"), "")
	}
	for config, want := range map[string]string{
		"":                                       "data.db flag",
		"#set_data_dir a\n  # set_lg_dir a\n":    "data.db flag",
		"set_data_dir ./a":                       "a/data.db flag",
		"set_data_dir none\n":                    "data.db flag",
		"add_data_dir none\nadd_data_dir b\n":    "b/data.db flag",
		"db_data_dir b\nset_data_dir a\n":        "b/data.db flag",
		"set_lg_dir a\ndb_log_dir b\n":           "data.db b",
		"set_cachesize 0 1 1\nset_lg_dir HOME/a": "data.db a",
		"\ufeff\tSET_DATA_DIR \t HOME/b \r\n":    "b/data.db flag",
	} {
		put(t, home+"/DB_CONFIG", strings.ReplaceAll(config, "HOME", home))
		h, err := FindHome(home, "data.db", "flag")
		if err != nil {
			t.Fatalf("%q: %v", config, err)
		}
		if got := strings.ReplaceAll(h.Database+" "+filepath.Dir(h.Logs[0]), home+"/", ""); got != want {
			t.Errorf("%q gave %q, want %q", config, got, want)
		}
	}
	put(t, home+"/DB_CONFIG", "\nset_data_dir my tables\n")
	if _, err := CheckImported(home, "data.db", ""); err == nil || !strings.Contains(err.Error(), "DB_CONFIG: line 2") {
		t.Errorf("a bad line gave %v", err)
	}
}

// migrate records an import into dir, of a database or else of a live server.
func migrate(t *testing.T, dir, database string, replaces bool) {
	t.Helper()
	i := Import{Again: "cairn import", DBFile: defaultDBFile}
	if database != "" {
		var err error
		i.Baseline, err = Home{Database: database}.Baseline()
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
			put(t, filepath.Join(dir, ImportedFile), "cairn import\n")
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

	put(t, filepath.Join(home, ImportedFile), Command(home, "data.db", "", home)+"\n") // as release 0.1.0 did
	expectStart(t, home, "old.db", refusal)
	expectStart(t, home, "data.db", "")
	put(t, filepath.Join(home, ImportedFile), "kept\n")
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
		put(t, filepath.Join(dir, ImportedFile), "cairn import\n")
		if err := check(btree + "one"); (err != nil) != inPlace {
			t.Errorf("a later time gave %v", err)
		} else if inPlace && (!strings.Contains(err.Error(), "may have changed") || !strings.Contains(err.Error(), " dump -H "+dir)) {
			t.Errorf("a later time is no proof, and gave %v", err)
		}
	}
}
