package files_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/cairn-kv/cairn/cmd/internal/cli/clitest"
)

func TestBackupOfAStoppedStore(t *testing.T) {
	items := seed(t, 200)
	const counts = "200 items, 101800 bytes"
	before := contentOf(t, "cairn-data")
	if got := succeed(t, "check", "cairn-data"); got != "ok: "+counts+"\n" {
		t.Errorf("check printed %q", got)
	}
	succeed(t, "backup", "backup")
	var zipped bytes.Buffer
	z := gzip.NewWriter(&zipped)
	_, err := z.Write([]byte(succeed(t, "backup", "-")))
	must(t, err)
	must(t, z.Close())
	must(t, os.WriteFile("backup.tgz", zipped.Bytes(), 0o600))
	if !maps.Equal(before, contentOf(t, "cairn-data")) {
		t.Error("check or backup changed the directory")
	}
	must(t, exec.Command("cp", "-a", "cairn-data", "copy").Run())
	for _, source := range []string{"backup", "backup.tgz", "copy"} {
		if got := succeed(t, "restore", "-H", "from/"+source, source); got != "restored "+counts+"\n" {
			t.Errorf("restore printed %q", got)
		}
	}
	for _, data := range []string{"from/backup", "from/backup.tgz", "from/copy", "copy"} {
		if !maps.Equal(start(t, "-H", data).dial().Items(), items) {
			t.Errorf("%s has other items", data)
		}
	}

	clitest.Run(t, "restore", "backup").ExpectFailure(t, 1, "is not empty")
	clitest.Run(t, "backup", "from").ExpectFailure(t, 1, "is not a Cairn backup")
	clitest.Run(t, "backup", "-H", "nowhere", "new").ExpectFailure(t, 1, "no such file")
	clitest.Run(t, "check", "copy").ExpectFailure(t, 1, "in use by another Cairn")
	clitest.Run(t, "-p", "-1", "-H", "backup").ExpectFailure(t, 1, "it is a backup")
}

func TestBackupCopiesOnlyWhatIsNewAndMendsTheRest(t *testing.T) {
	seed(t, 200)
	s := start(t)
	copied := func() string {
		return regexp.MustCompile(`copied [\d.]+ (\w+)`).FindStringSubmatch(succeed(t, "backup", "backup"))[0]
	}
	first := copied()
	table := largestFile(t, "backup/files/*")
	old := contentOf(t, table)
	s.dial().Do("set z 0 0 1\r\nv\r\n", "STORED")
	if second := copied(); second == first || !maps.Equal(old, contentOf(t, table)) {
		t.Errorf("%s, and then %s", first, second)
	}
	flip(t, table)
	copied()
	if got := succeed(t, "check", "backup"); !strings.HasPrefix(got, "ok: 201 items") {
		t.Errorf("check printed %q", got)
	}
	for path, want := range map[string]os.FileMode{"cairn-data/control": 0o700, "cairn-data/control/socket": 0o600, "backup": 0o700} {
		if info, err := os.Stat(path); err != nil || info.Mode().Perm() != want {
			t.Errorf("%s: %v, %v", path, info, err)
		}
	}
}

func TestBackupCommandsGuardAgainstMistakes(t *testing.T) {
	seed(t, 200)
	const counts = "200 items, 101800 bytes\n"
	succeed(t, "backup", "b.tar.gz")
	succeed(t, "backup", "b")
	for i, source := range []string{"b.tar.gz", "b", "cairn-data"} {
		if got := succeed(t, "check", source) + succeed(t, "import", "-H", "imported"+strings.Repeat("x", i), source); got != "ok: "+counts+"imported "+counts {
			t.Errorf("%s gave %q", source, got)
		}
	}
	tar := succeed(t, "backup", "-")
	for _, args := range [][]string{{"check", "-"}, {"import", "-H", "piped", "-"}} {
		if r := clitest.RunWithInput(t, tar, args...); !strings.HasSuffix(r.Stdout, counts) {
			t.Errorf("%s gave %+v", args[0], r)
		}
	}
	clitest.Run(t, "import", "cairn-data").ExpectFailure(t, 2, "the data directory itself")

	start(t, "-H", "empty").stop()
	clitest.Run(t, "backup", "-H", "empty", "b").ExpectFailure(t, 1, "--force")
	if r := clitest.Run(t, "backup", "-H", "empty", "--force", "b"); r.Status != 0 || !strings.Contains(r.Stderr, "warning: this backup has 0 items, under half of the 200") {
		t.Errorf("a forced backup gave %+v", r)
	}
}

func TestRestoreGivesAnEmptyDirectoryToItsUser(t *testing.T) {
	nobody, err := user.Lookup("nobody")
	if err != nil || os.Geteuid() != 0 {
		t.Skip("it needs root, and the user nobody")
	}
	seed(t, 200)
	must(t, os.MkdirAll("mount/lost+found", 0o700))
	succeed(t, "restore", "-H", "mount", "-u", "nobody", "cairn-data")
	must(t, filepath.Walk("mount", func(path string, info os.FileInfo, err error) error {
		if err == nil && (fmt.Sprint(info.Sys().(*syscall.Stat_t).Uid) == nobody.Uid) == (info.Name() == "lost+found") {
			t.Errorf("%s has the wrong owner", path)
		}
		return err
	}))
}
