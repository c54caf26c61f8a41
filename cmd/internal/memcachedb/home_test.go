package memcachedb

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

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
