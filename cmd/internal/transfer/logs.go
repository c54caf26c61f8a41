package transfer

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
)

// loggedName returns the path by which the logs know the database. Recovery
// writes to whatever that leads to, and passes over a file of another name.
func (h Home) loggedName() (string, error) {
	base, name := filepath.Base(h.Database), ""
	for _, log := range h.Logs {
		f, err := os.Open(log)
		if err != nil {
			return "", err
		}
		paths, err := loggedPaths(f, base)
		if err := errors.Join(err, f.Close()); err != nil {
			return "", err
		}
		for _, name = range paths {
			if !filepath.IsLocal(name) {
				return "", fmt.Errorf("the logs name the database as %q, so replaying them would write to that file and not to a copy: "+
					"import from the running server with --from, or run db_recover yourself and import db_dump's output", name)
			}
		}
	}
	if len(h.Logs) == 0 {
		return base, nil
	}
	if name == "" {
		return "", fmt.Errorf("the logs in %q never name %q: if it has been renamed, give it its old name", filepath.Dir(h.Logs[0]), base)
	}
	return name, nil
}

// loggedPaths returns the paths with the given last element that a log mentions.
// A log names a file as a 4-byte length, the path and a NUL.
func loggedPaths(log io.Reader, base string) (paths []string, err error) {
	const maxPath = 4096
	needle := []byte(base + "\x00")
	in := bufio.NewReaderSize(log, 1<<20)
	for {
		window, err := in.Peek(in.Size())
		for at := 0; ; {
			i := bytes.Index(window[at:], needle)
			if i < 0 {
				break
			}
			at += i + len(needle)
			for start := at - len(needle); start >= 4 && at-start < maxPath; start-- {
				size, word, path := uint32(at-start), window[start-4:], string(window[start:at-1])
				if (binary.LittleEndian.Uint32(word) == size || binary.BigEndian.Uint32(word) == size) && filepath.Base(path) == base {
					paths = append(paths, path)
				}
				if window[start-1] == 0 {
					break
				}
			}
		}
		if errors.Is(err, io.EOF) {
			return paths, nil
		}
		if err != nil {
			return nil, err
		}
		_, _ = in.Discard(len(window) - 2*maxPath) // they are buffered
	}
}

// checkReplayed fails if recovery gave up before the end of a log. It takes any
// damage for the end, and cuts its copy there without a word. Only the last
// record may be cut, since a kill may have torn it.
func checkReplayed(original, recovered string) error {
	before, err := os.ReadFile(original) // a log is 10 MB, or one record
	if err != nil {
		return err
	}
	after, err := os.ReadFile(recovered)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	before = bytes.TrimRight(before, "\x00")
	// A record begins with the offset of the one before, and its own length.
	for at := 0; at+8 <= len(before); {
		end := at + int(binary.NativeEndian.Uint32(before[at+4:]))
		if end >= len(before) && end-at < 1<<30 {
			break
		}
		if end < at+8 || end > min(len(before), len(after)) || !bytes.Equal(before[at:end], after[at:end]) {
			return fmt.Errorf("damaged file %s: recovery stopped at byte %d, and the items after that would be lost", original, at)
		}
		at = end
	}
	return nil
}

// openElsewhere returns a process that has the file open, or "". It can see only
// the processes of this user, unless it is root, and only on Linux.
func openElsewhere(path string) (pid string) {
	file, err := os.Stat(path)
	if err != nil {
		return ""
	}
	descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*") // the pattern is valid
	for _, descriptor := range descriptors {
		// Reading the link first avoids touching files on a mount that hangs.
		if target, err := os.Readlink(descriptor); err == nil && filepath.Base(target) == filepath.Base(path) {
			if open, err := os.Stat(descriptor); err == nil && os.SameFile(file, open) {
				return filepath.Base(filepath.Dir(filepath.Dir(descriptor)))
			}
		}
	}
	return ""
}
