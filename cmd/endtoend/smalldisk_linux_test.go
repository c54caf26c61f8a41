package endtoend

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"
	"testing"
)

const smallDiskVariable = "HOLD_SMALL_DISK"

// holdSmallDisk is what the test binary does when smallDisk runs it.
func holdSmallDisk() {
	if size, dir, ok := strings.Cut(os.Getenv(smallDiskVariable), " "); ok {
		fmt.Println(syscall.Mount("none", dir, "tmpfs", 0, "size="+size))
		_, _ = io.Copy(io.Discard, os.Stdin) // until the test ends
		os.Exit(0)
	}
}

func smallDisk(t testing.TB) string { return diskOf(t, "48m") }

// diskOf returns the path of a real file system of the given size. It is mounted in a
// namespace of its own, which needs no privilege and cannot outlive the test.
func diskOf(t testing.TB, size string) string {
	dir := t.TempDir()
	cmd := command(t, "", os.Args[0])
	cmd.Env = append(cmd.Env, smallDiskVariable+"="+size+" "+dir)
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
		UidMappings: []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
		GidMappings: []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
	}
	_, inErr := cmd.StdinPipe()
	out, outErr := cmd.StdoutPipe()
	must(t, errors.Join(inErr, outErr))
	if err := cmd.Start(); err != nil {
		t.Skip("this machine has no user namespaces:", err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // its context has killed it
	if line, _ := bufio.NewReader(out).ReadString('\n'); line != "<nil>\n" {
		t.Skip("cannot mount a file system:", line)
	}
	return fmt.Sprintf("/proc/%d/root%s", cmd.Process.Pid, dir)
}

// fillDisk takes every free block.
func fillDisk(t testing.TB, path string) {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	for err == nil {
		_, err = f.Write(make([]byte, mib))
	}
	must(t, f.Close())
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
}

func (c *client) awaitWrites(taken bool) {
	eventually(c.t, fmt.Sprint("writes are taken: ", taken), func() bool {
		c.send("set probe 0 0 1\r\nv\r\n")
		reply := c.line()
		if reply != "STORED" && !strings.Contains(reply, "the disk is full") {
			c.t.Fatalf("got %q", reply)
		}
		return (reply == "STORED") == taken
	})
}

func TestDiskThatCairnFillsItself(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := start(t, dir, "-H", smallDisk(t)+"/data")
	c := s.dial()
	stored, refusal := c.pour(0, 100_000, 1000, 0)
	if !strings.HasPrefix(refusal, "SERVER_ERROR out of disk space: the disk is full") || stored < 20_000 || !c.has(0) || !c.has(stored-1) {
		t.Fatalf("after %d items: %q", stored, refusal)
	}
	succeed(t, dir, "range", "delete", "--to", "kc", "--server", s.address())
	eventually(t, "the deleted items' room is back", func() bool { return c.stat("disk_bytes") < 20*mib })
	c.awaitWrites(true)
	s.stop()
}

func TestDiskThatSomethingElseFills(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t)
	checkDiskThatSomethingElseFills(t, disk, "-H", disk+"/data")
}

func TestDiskThatSomethingElseFillsUnderALogDirectory(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t)
	checkDiskThatSomethingElseFills(t, disk, "-H", disk+"/data", "-G", t.TempDir())
}

func checkDiskThatSomethingElseFills(t *testing.T, disk string, args ...string) {
	s := start(t, t.TempDir(), args...)
	c := s.dial()
	c.pour(0, 5000, 1000, 0)
	c.stats("") // measures, as the server does each second

	for round, stop := range []func(*server){(*server).kill, (*server).stop} {
		fillDisk(t, disk+"/hog")
		stop(s)
		fillDisk(t, disk+"/hog")
		s = start(t, t.TempDir(), args...)
		c = s.dial()
		c.awaitWrites(false)
		c.do("delete "+scatteredKey(round)+"\r\n", "DELETED")
		if c.has(0) || !c.has(4999) {
			t.Fatal("reads are wrong on a full disk")
		}
		must(t, os.Remove(disk+"/hog"))
		c.awaitWrites(true)
	}
	s.stop()
}

func TestDeletingFreesADiskWithNoBlockLeft(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t)
	c := start(t, t.TempDir(), "-H", disk+"/data").dial()
	c.pour(0, 15_000, 1000, 0)
	fillDisk(t, disk+"/hog")
	c.awaitWrites(false)
	c.do("flush_all\r\n", "OK")
	c.awaitWrites(true)
}

// Every segment keeps a quarter of its values, so room comes only by moving them.
func TestValuesAreMovedOnADiskWithNoBlockLeft(t *testing.T) {
	t.Parallel()
	for _, restart := range []bool{false, true} {
		disk, dir := smallDisk(t), t.TempDir()
		s := start(t, dir, "-H", disk+"/data")
		c := s.dial()
		c.pour(0, 4000, 5000, 0)
		fillDisk(t, disk+"/hog")
		c.awaitWrites(false)
		if restart {
			s.stop()
			s = start(t, dir, "-H", disk+"/data")
			c = s.dial()
			fillDisk(t, disk+"/hog")
		}
		succeed(t, dir, "range", "delete", "--to", "kc", "--server", s.address())
		c.awaitWrites(true)
		for i, found := range c.hasEach(0, 4000) {
			if found != (scatteredKey(i) >= "kc") {
				t.Fatalf("item %d is wrong", i)
			}
		}
	}
}

func TestRangeChangeThatRunsOutOfRoomGoesOnLater(t *testing.T) {
	t.Parallel()
	disk, dir := smallDisk(t), t.TempDir()
	s := start(t, dir, "-H", disk+"/data", "-s", "sock")
	c := dial(t, "unix", dir+"/sock")
	c.fill(strings.Repeat("k", 200), stallingItems, "1")
	c.send("rincr 1 1 0 1 k\r\n")
	c.line() // the change now waits for its listing to be read
	fillDisk(t, disk+"/hog")
	other := s.dial()
	eventually(t, "the server notices", func() bool { return other.stat("disk_full") == 1 })
	line := c.line()
	for ; !strings.HasPrefix(line, "SERVER_ERROR range change paused"); line = c.line() {
		if line == "END" {
			t.Fatal("the change was never short of room")
		}
	}
	must(t, os.Remove(disk+"/hog"))
	eventually(t, "the change is finished", func() bool { return strings.Contains(s.logs(), "finished a paused range change") })
	for key, value := range c.items() {
		if value != "2" {
			t.Fatalf("%s is %s", key[200:], value)
		}
	}
}
