package compare

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// archive sets a server that archives to a directory beside one that does not, and times a restore.
func (s *session) archive() {
	fmt.Printf("\n| Work | No archive, k items/s | With one | Ratio |\n|---|--:|--:|--:|\n")
	rows := []row{
		{name: "set, 16 in flight", spec: spec(load.Set, 16, data(s.scaled(100_000), 100))},
		{name: "set of 4,000 B, 16 in flight", spec: spec(load.Set, 16, data(s.scaled(20_000), 4000))},
	}
	dest := filepath.Join(s.Dir, "archive")
	var restores string
	for _, r := range rows {
		s.besidePlain(r, dest)
		restores += s.timeRestore(r, dest)
	}
	fmt.Printf("\n| Work | Writing, s | Restoring, s | Ratio | The restore's memory, MiB |\n|---|--:|--:|--:|--:|\n%s", restores)
}

// startArchiving begins a new archive. The server sends often, so that it does the work for its own turn within that turn.
func (s *session) startArchiving(dest string) *process {
	s.must(os.RemoveAll(dest))
	return s.startCairn("archiving", "--archive", dest, "--archive-every", "200ms")
}

func (s *session) besidePlain(r row, dest string) {
	archiving := s.startArchiving(dest)
	defer archiving.discard()
	plain := s.startCairn("plain")
	defer plain.discard()
	servers := func() []*process {
		s.awaitArchive(archiving)
		return []*process{plain, archiving}
	}
	s.printRates(servers, r)
}

func (s *session) awaitArchive(p *process) {
	start := time.Now()
	s.await("the archive did not catch up", func() bool {
		lag, err := time.ParseDuration(load.Stats(p.address)["archive_lag_us"] + "us")
		return err == nil && lag < time.Since(start)
	})
}

// timeRestore returns a line of a table. The restore begins from the first base, which is empty, so that it
// replays every write.
func (s *session) timeRestore(r row, dest string) string {
	p := s.startArchiving(dest)
	defer p.discard()
	writing := time.Duration(s.Rounds) * s.Duration
	s.run(p.address, r.spec, writing)
	s.awaitArchive(p)
	p.kill()
	bases, err := filepath.Glob(filepath.Join(dest, "*", "base", "*"))
	s.must(err)
	for i := 1; i < len(bases); i++ {
		s.must(os.RemoveAll(bases[i]))
	}
	s.must(os.RemoveAll(p.dir))
	restore := exec.CommandContext(s.ctx, s.Cairn, "restore", "-H", p.dir, dest)
	start := time.Now()
	if output, err := restore.CombinedOutput(); err != nil {
		s.must(fmt.Errorf("restore: %w: %s", err, output))
	}
	wrote, took := writing.Seconds(), time.Since(start).Seconds()
	usage, _ := restore.ProcessState.SysUsage().(*syscall.Rusage)
	return fmt.Sprintf("| %s | %.1f | %.2f | %.1f | %d |\n", r.name, wrote, took, wrote/took, usage.Maxrss>>10)
}
