package endtoend

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"filippo.io/age"
)

// awaitArchive waits until an archive can restore a key with a value.
func awaitArchive(t *testing.T, dir, key, value string, source ...string) {
	t.Helper()
	eventually(t, "the archive has "+key, func() bool {
		return strings.Contains(run(t, dir, append([]string{"dump", "--prefix", key}, source...)...).stdout, "="+key+" 0 0 ="+value+" ")
	})
}

// This follows the two drills of docs/backup.md.
func TestArchiveUndoesADeleteAndReplacesAMachine(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	key, err := age.GenerateX25519Identity()
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "key.txt"), []byte("\ufeff# a comment\r\n"+key.String()+"\r\n"), 0o600))
	flags := []string{"--archive", "archive", "--archive-every", "10ms", "--archive-recipient", key.Recipient().String()}
	source := []string{"--identity", "key.txt", "archive"}
	s := start(t, dir, append(flags, "-H", "data", "--metrics-listen", "127.0.0.1:0")...)
	c, ask := s.dial(), asking(t, dir, s)
	c.fill("user:", 1500, "v")
	c.do("set other 0 0 1\r\n1\r\n", "STORED")
	awaitArchive(t, dir, "other", "1", source...)
	ask("", "range delete --prefix user:").expect(t, "changed 1500 items, skipped 0\n")
	c.do("set other 0 0 1\r\n2\r\n", "STORED")
	awaitArchive(t, dir, "other", "2", source...)

	run(t, dir, "history", "archive").expectFailure(t, 1, "give its key with --identity")
	history := succeed(t, dir, append([]string{"history"}, source...)...)
	event := regexp.MustCompile(`(?m)^  (\S+)  1500 items  rdelete, from "user:" up to "user;"$`).FindStringSubmatch(history)
	if event == nil {
		t.Fatalf("the history is %s", history)
	}
	mistake, err := time.Parse(time.RFC3339, event[1])
	must(t, err)
	before := mistake.Add(-time.Millisecond).Local().Format("2006-01-02 15:04:05.000")
	dump := succeed(t, dir, append([]string{"dump", "--at", before, "--prefix", "user:"}, source...)...)
	if r := runWithInput(t, dir, dump, "import", "--to", s.address(), "-"); r.status != 0 || !strings.Contains(r.stdout, "1500 items") {
		t.Fatalf("the import gave %+v", r)
	}
	c.do("incr other 1\r\n", "3")
	awaitArchive(t, dir, "other", "3", source...)
	_, metrics := s.fetch("/metrics")
	for _, want := range []string{
		`lag_seconds \d`, `failures_total 0\n`, `gaps_total 0\n`, `sent_bytes_total [1-9]`, `backlog_bytes \d`, `last_base_timestamp_seconds [1-9]`,
	} {
		if !regexp.MustCompile(`\ncairn_archive_` + want).MatchString(metrics) {
			t.Errorf("no metric matches %s", want)
		}
	}

	s.kill()
	run(t, dir, append([]string{"restore", "-H", "new", "--at", "2d ago"}, source...)...).expectFailure(t, 1, "is outside the archive, which has 2")
	run(t, dir, append([]string{"restore", "-H", "new", "--at", "noon"}, source...)...).expectFailure(t, 2, "is not a time such as")
	run(t, dir, "restore", "-H", "new", "--at", "1s ago", "data").expectFailure(t, 2, "need an archive")
	run(t, dir, "-H", "archive", "-p", "-1").expectFailure(t, 1, "it is an archive")
	run(t, dir, "import", "-H", "new", "archive").expectFailure(t, 1, "is an archive")
	run(t, dir, append(flags, "-H", "stranger", "-p", "-1")...).expectFailure(t, 1, "not an archive of this store")
	if out := succeed(t, dir, append([]string{"restore", "-H", "new"}, source...)...); !strings.HasPrefix(out, "restored 1501 items, 19506 bytes, as of 2") {
		t.Errorf("the restore said %q", out)
	}
	s = start(t, dir, append(flags, "-H", "new")...)
	s.dial().do("incr other 1\r\n", "4")
	s.stop()
	awaitArchive(t, dir, "other", "4", source...)
	plain := command(t, dir, binary, "backup", "-H", "new", "plain")
	plain.Env = append(plain.Env, "CAIRN_ARCHIVE_RECIPIENT="+key.Recipient().String())
	if r := runCommand(t, plain); r.status != 0 || !strings.Contains(r.stderr, "this backup is not encrypted") {
		t.Errorf("a plain backup with a recipient in the settings gave %+v", r)
	}
	succeed(t, dir, "backup", "-H", "new", "--archive-recipient", key.Recipient().String(), "archive")
	if out := succeed(t, dir, append([]string{"check"}, source...)...); !strings.HasPrefix(out, "ok: 3 timelines") {
		t.Errorf("the check said %q", out)
	}
	awaitArchive(t, dir, "other", "4", source...)
}

func TestNewLeaderGoesOnWithTheArchive(t *testing.T) {
	onlyAtLength(t)
	t.Parallel()
	archive := t.TempDir()
	g := newGroup(t, "--archive", archive, "--archive-every", "300ms")
	for round := range 4 {
		leader := g.leader()
		leader.set("round", fmt.Sprint(round))
		awaitArchive(t, g.dir, "round", fmt.Sprint(round), archive)
		leader.dial().fill(fmt.Sprint("k", round), 3000, strings.Repeat("v", 1+round*500))
		if round%2 == 0 {
			leader.kill()
		} else {
			leader.stop()
		}
		successor := g.leader(leader)
		eventually(t, "a range is deleted", func() bool { return successor.ask(fmt.Sprintf("rdelete 1 1 1 k%d\r\n", round))[:5] == "VALUE" })
		g.start(leader)
	}
	g.leader().set("round", "last")
	awaitArchive(t, g.dir, "round", "last", archive)
	g.expectSameItems()
	if history := succeed(t, g.dir, "history", archive); strings.Count(history, "timeline") != 1 || strings.Count(history, "rdelete") < 4 || strings.Contains(history, "fault") {
		t.Errorf("the history is %s", history)
	}
	if succeed(t, g.dir, "dump", archive) != succeed(t, g.dir, "dump", "-H", g.leader().name) {
		t.Error("the archive differs from the group")
	}
}
