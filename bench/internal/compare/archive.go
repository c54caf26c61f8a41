package compare

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// archive sets a server that archives to a directory beside one that does not, and times a restore.
func (s *session) archive() error {
	s.printf("\n| Work | No archive, k items/s | With one | Ratio |\n|---|--:|--:|--:|\n")
	rows := []row{
		{name: "set, 16 in flight", spec: spec(load.Set, 16, data(s.scaled(100_000), 100))},
		{name: "set of 4,000 B, 16 in flight", spec: spec(load.Set, 16, data(s.scaled(20_000), 4000))},
	}
	var restores string
	for _, r := range rows {
		if err := s.withArchive(func(p *process, _ string) error { return s.besidePlain(r, p) }); err != nil {
			return err
		}
		err := s.withArchive(func(p *process, dest string) error {
			line, err := s.timeRestore(r, p, dest)
			restores += line
			return err
		})
		if err != nil {
			return err
		}
	}
	s.printf("\n| Work | Writing, s | Restoring, s | Ratio | The restore's memory, MiB |\n|---|--:|--:|--:|--:|\n%s", restores)
	return nil
}

// withArchive sends often, so that a server does the work for its own turn within that turn.
func (s *session) withArchive(fn func(p *process, dest string) error) error {
	dest := filepath.Join(s.Dir, "archive")
	p, err := s.startCairn("archiving", "--archive", dest, "--archive-every", "200ms")
	if err != nil {
		return err
	}
	err = fn(p, dest)
	p.discard()
	return errors.Join(err, os.RemoveAll(dest))
}

func (s *session) besidePlain(r row, archiving *process) error {
	plain, err := s.startCairn("plain")
	if err != nil {
		return err
	}
	defer plain.discard()
	return s.printRates(r, func() ([]*process, error) { return []*process{plain, archiving}, s.awaitArchive(archiving) })
}

func (s *session) awaitArchive(p *process) error {
	for start := time.Now(); time.Since(start) < time.Minute && s.ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		if lag, err := time.ParseDuration(load.Stats(p.address)["archive_lag_us"] + "us"); err == nil && lag < time.Since(start) {
			return nil
		}
	}
	return errors.New("the archive did not catch up")
}

// timeRestore returns a line of a table. The restore begins from the first base, which is empty, so that it
// replays every write.
func (s *session) timeRestore(r row, p *process, dest string) (string, error) {
	r.spec.Address, r.spec.Duration = p.address, time.Duration(s.Rounds)*s.Duration
	if _, err := load.Run(s.ctx, r.spec); err != nil {
		return "", err
	}
	if err := s.awaitArchive(p); err != nil {
		return "", err
	}
	p.kill()
	bases, err := filepath.Glob(filepath.Join(dest, "*", "base", "*"))
	for i := 1; i < len(bases) && err == nil; i++ {
		err = os.RemoveAll(bases[i])
	}
	if err = errors.Join(err, os.RemoveAll(p.dir)); err != nil {
		return "", err
	}
	restore, start := exec.CommandContext(s.ctx, s.Cairn, "restore", "-H", p.dir, dest), time.Now()
	if output, err := restore.CombinedOutput(); err != nil {
		return "", fmt.Errorf("restore: %w: %s", err, output)
	}
	wrote, took := r.spec.Duration.Seconds(), time.Since(start).Seconds()
	usage, _ := restore.ProcessState.SysUsage().(*syscall.Rusage)
	return fmt.Sprintf("| %s | %.1f | %.2f | %.1f | %d |\n", r.name, wrote, took, wrote/took, usage.Maxrss>>10), nil
}
