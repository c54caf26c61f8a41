package serve

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"syscall"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/sys/unix"
)

// Go cannot fork, so a daemon is the same command run again with daemonVariable
// set. It writes a byte to readyFD once it is serving.
const (
	daemonVariable = "_CAIRN_DAEMON"
	readyFD        = 3
)

// startDaemon shows what the daemon logs while it starts, so that a failure and
// any warnings reach whoever started it.
func startDaemon(keepLog bool, stderr io.Writer) error {
	self, err := executable()
	if err != nil {
		return err
	}
	ready, readyEnd, err := os.Pipe()
	if err != nil {
		return err
	}
	cmd := &exec.Cmd{
		Path: self, Args: os.Args, Env: append(os.Environ(), daemonVariable+"=1"),
		ExtraFiles: []*os.File{readyEnd}, SysProcAttr: &syscall.SysProcAttr{Setsid: true},
	}
	var log io.Reader
	if keepLog {
		cmd.Stderr = os.Stderr
	} else if log, err = cmd.StderrPipe(); err != nil {
		return err
	}
	if err := errors.Join(cmd.Start(), readyEnd.Close()); err != nil {
		return err
	}
	if log != nil {
		_, _ = io.Copy(stderr, log) // whether it serves does not depend on this
	}
	if n, _ := ready.Read(make([]byte, 1)); n == 1 {
		return nil
	}
	err = cmd.Wait()
	if status := cmd.ProcessState.ExitCode(); status > 0 {
		return Reported(status)
	}
	return errors.Join(fmt.Errorf("the server ended before it was ready (%v)", cmd.ProcessState), err)
}

// executable returns the path that this process was started by. The kernel names a
// process after that, and start scripts look for the name, which may be a link's.
func executable() (string, error) {
	self, err := os.Executable()
	if err != nil {
		return "", err
	}
	called, _ := exec.LookPath(os.Args[0]) // it may be any text, and is checked here
	a, errA := os.Stat(self)
	b, errB := os.Stat(called)
	if errA == nil && errB == nil && os.SameFile(a, b) {
		return called, nil
	}
	return self, nil
}

// leaveParent tells startDaemon that the server is serving, if it started this process.
func leaveParent(keepLog bool) {
	if os.Getenv(daemonVariable) == "" {
		return
	}
	// Nothing can be done about a failure here, and there is nowhere left to report one.
	ready := os.NewFile(readyFD, "ready")
	_, _ = ready.Write([]byte{1})
	_ = ready.Close()
	if !keepLog {
		_ = unix.Dup2(syscall.Stdout, syscall.Stderr) // which is /dev/null
	}
}

// notifySystemd is sd_notify.
func notifySystemd(state string, log hclog.Logger) {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	conn, err := net.DialUnix("unixgram", nil, &net.UnixAddr{Name: socket})
	if err == nil {
		_, err = io.WriteString(conn, state)
		err = errors.Join(err, conn.Close())
	}
	if err != nil {
		log.Warn("cannot notify systemd", "error", err.Error())
	}
}

// pidFile is opened while the process may still be root, and written only once
// the server has its directory, so that a start that fails leaves the file of a
// running server alone. One that is not open does nothing.
type pidFile struct {
	file *os.File
	ours bool // this process has made it or written it
}

func (p *pidFile) open(path string) error {
	if path == "" {
		return nil
	}
	_, statErr := os.Lstat(path)
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|syscall.O_NOFOLLOW, 0o644)
	if err != nil {
		return fmt.Errorf("pid file: %w", err)
	}
	*p = pidFile{file: f, ours: statErr != nil}
	return nil
}

func (p *pidFile) write() error {
	if p.file == nil {
		return nil
	}
	p.ours = true
	line := fmt.Appendln(nil, os.Getpid())
	_, err := p.file.WriteAt(line, 0)
	if err := errors.Join(err, p.file.Truncate(int64(len(line)))); err != nil {
		return fmt.Errorf("pid file: %w", err)
	}
	return nil
}

// remove empties the file where the server's user may not remove it.
func (p *pidFile) remove() {
	if p.file == nil {
		return
	}
	info, err := p.file.Stat()
	if err == nil && p.ours && info.Mode().IsRegular() {
		if err := os.Remove(p.file.Name()); err != nil {
			_ = p.file.Truncate(0) // the process is ending either way
		}
	}
	_ = p.file.Close()
}
