package config

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// memcachedb serves with each line on the left.
func TestWhatMemcachedbServesWith(t *testing.T) {
	for line, meaning := range map[string]string{
		"-U off":                  "-U 0",
		"-U none":                 "-U 0",
		"-p 21202/tcp":            "-p 21202",
		"-p 70000":                "-p 4464",
		"-s s -p -5 -l a/b":       "-s s",
		"-p 0":                    "-p -1",
		"-m 1":                    "-m 8",
		"-m 64megs":               "-m 64",
		"-m 0.5g":                 "-m 8",
		"-c 0":                    "-c 4096",
		"-c 10k":                  "-c 10",
		"-t 4,":                   "-t 4",
		"-t 2000":                 "-t 1024",
		"-a 1777":                 "-a 777",
		"-a 0660,":                "-a 660",
		"-n two":                  "-n 0",
		"-vvvvvvvvvvv":            "--verbose=9",
		"-l 2130706433":           "-l 127.0.0.1",
		"-l 0":                    "-l 0.0.0.0",
		"-l 127.1":                "-l 127.0.0.1",
		"-l 0.0.0.0 -l 127.0.0.1": "-l 127.0.0.1",
		"-M -O 127.0.0.1:1":       "",
		"-S":                      "",
		"-H /h -G logs":           "-H /h -G /h/logs",
		"-C -1 -T -1 -X":          "-C 0 -T 0 -X",
	} {
		want, err := loadAs(Memcachedb, strings.Fields(meaning)...)
		if err != nil {
			t.Fatal(meaning, err)
		}
		want.Warnings = nil
		expectAs(t, Memcachedb, want, strings.Fields(line)...)
	}
	c, _ := loadAs(Memcachedb, "-m", "1")
	if !slices.Contains(c.Warnings, `-m (--memory-limit): "1" is not a size from 8m to 1t (a whole number, with k, m, g or t), so it is taken as 8`) {
		t.Errorf("the warnings are %q", c.Warnings)
	}
	// memcachedb has no variables, so a mistake in one is only a mistake.
	t.Setenv("CAIRN_MEMORY_LIMIT", "lots")
	if _, err := loadAs(Memcachedb); err == nil {
		t.Error("a bad variable was taken")
	}
}

func TestMemcachedbsDaemonFindsItsHomeFromTheRoot(t *testing.T) {
	home := filepath.Dir(file(t, "data.db", ""))
	t.Chdir(t.TempDir())
	for flags, want := range map[string]string{"-d": home, "-dr": home[1:], "-v": home[1:]} {
		if c, err := loadAs(Memcachedb, flags, "-H", home[1:]); err != nil || c.DataDir != want {
			t.Errorf("with %s the directory is %q (%v)", flags, c.DataDir, err)
		}
	}
	if err := os.MkdirAll(home[1:], 0o700); err != nil {
		t.Fatal(err)
	}
	if c, err := loadAs(Memcachedb, "-d", "-H", home[1:]); err != nil || c.DataDir != home[1:] {
		t.Errorf("a directory that exists was passed over for %q (%v)", c.DataDir, err)
	}
}

func TestMemcachedbsConfigFile(t *testing.T) {
	want := defaults()
	want.Replaces, want.Server.Memcachedb, want.Server.MaxItemSize = Memcachedb, true, 128<<20
	want.Port, want.User, want.DataDir, want.DBFile, want.Store.Memory = 21201, "memcachedb", "/h", "/h/default.db", 8<<20
	const content = "-d\nlogfile /l\n-m 4\n-u memcachedb\n-l 127.0.0.1\n-f /h/default.db\n-H /h\n-U off\n"
	expect(t, want, "--config", file(t, "memcachedb.conf", content))
	expect(t, want, "--config", file(t, "other.conf", content), "--compat", "memcachedb")
	expectAs(t, Memcachedb, want, "--config", file(t, "other.conf", content))

	// The name gives way to the setting.
	expectAs(t, Memcachedb, defaults(), "--compat", "memcached")
	expectAs(t, Memcachedb, defaults(), "--config", file(t, "c.yaml", "compat: memcached"))
}

func TestTuningValuesThatRestrictNothingAreTaken(t *testing.T) {
	for _, line := range []string{"-B auto", "-Coff", "-C=F", "-L32k", "-C never"} {
		want := defaults()
		want.ignored = []string{line[:2]}
		expect(t, want, strings.Fields(line)...)
	}
}
