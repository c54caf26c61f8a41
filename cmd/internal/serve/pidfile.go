package serve

import (
	"errors"
	"fmt"
	"os"
	"syscall"
)

// pidFile is opened while the process may still be root, and written only once
// the server has its directory, so that a start that fails leaves the file of a
// running server alone. A nil pidFile does nothing.
type pidFile struct {
	file *os.File
	ours bool
}

func openPIDFile(path string) (*pidFile, error) {
	if path == "" {
		return nil, nil
	}
	_, statErr := os.Lstat(path)
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|syscall.O_NOFOLLOW, 0o644)
	if err != nil {
		return nil, fmt.Errorf("pid file: %w", err)
	}
	return &pidFile{file: f, ours: statErr != nil}, nil
}

func (p *pidFile) write() error {
	if p == nil {
		return nil
	}
	p.ours = true
	_, err := p.file.WriteAt(fmt.Appendln(nil, os.Getpid()), 0)
	if err := errors.Join(err, p.file.Truncate(int64(len(fmt.Sprintln(os.Getpid()))))); err != nil {
		return fmt.Errorf("pid file: %w", err)
	}
	return nil
}

func (p *pidFile) writeIfNew() error {
	if p == nil || !p.ours {
		return nil
	}
	return p.write()
}

// remove empties the file where the server's user may not remove it.
func (p *pidFile) remove() {
	if p == nil {
		return
	}
	if info, err := p.file.Stat(); err == nil && p.ours && info.Mode().IsRegular() && os.Remove(p.file.Name()) != nil {
		_ = p.file.Truncate(0) // the process is ending either way
	}
	_ = p.file.Close()
}
