package compare

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
)

// hasExtstore reports whether the memcached given can keep values in a file.
func (s *session) hasExtstore() (bool, error) {
	if s.Memcached == "" {
		return false, nil
	}
	help, err := exec.CommandContext(s.ctx, s.Memcached, "-h").Output()
	return bytes.Contains(help, []byte("ext_path")), err
}

// startExtstore takes sizes in MiB.
func (s *session) startExtstore(memory, disk int) (*process, error) {
	dir := filepath.Join(s.Dir, extstore)
	if err := os.Mkdir(dir, 0o700); err != nil {
		return nil, err
	}
	options := fmt.Sprintf("ext_path=%s:%dm", filepath.Join(dir, "values"), disk)
	if disk < 1024 {
		// It evicts whole pages and keeps several open, so a small file needs pages smaller
		// than the default 64 MiB. A page is a whole number of write buffers of 2 MiB or more.
		options = fmt.Sprintf("ext_wbuf_size=2,ext_page_size=%d,%s", max(1, disk/32)*2, options)
	}
	p, err := s.startMemcached("-m", strconv.Itoa(memory), "-U", "0", "-o", options) // it refuses to serve UDP
	if err == nil {
		p.dir = dir
	}
	return p, err
}
