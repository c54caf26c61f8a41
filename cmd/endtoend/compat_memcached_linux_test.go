//go:build compat

package endtoend

import (
	"os"
	"os/user"
	"regexp"
	"strconv"
	"strings"
	"testing"
)

// Each flag, long form and option in the real memcached's help is served with, or refused for a reason of its own.
func TestCompatEveryFlagOfMemcachedIsKnown(t *testing.T) {
	dir, memcached := t.TempDir(), named(t, "memcached")
	help := mustRun(t, command(t, dir, "memcached", "-h"))
	var lines [][]string
	for _, m := range regexp.MustCompile(`(?m)^(-\w),? +(--[\w-]+)?`).FindAllStringSubmatch(help, -1) {
		lines = append(lines, []string{m[1]})
		if m[2] != "" {
			lines = append(lines, []string{strings.ReplaceAll(m[2], "_", "-")}) // the help misspells --napi-ids
		}
	}
	for _, m := range regexp.MustCompile(`(?m)^   - (\w+):`).FindAllStringSubmatch(help, -1) {
		lines = append(lines, []string{"-o", m[1] + "=1"})
	}
	if len(lines) < 100 {
		t.Fatalf("only %d flags were found in %s", len(lines), help)
	}
	for _, args := range lines {
		// Both take a value or neither does. memcached prints its version unless the flag
		// takes the -V, and then stops at the flag that it lacks.
		theirs := runCommand(t, command(t, dir, "memcached", args[0], "-V", "-Q"))
		ours := runCommand(t, command(t, dir, memcached, args[0], "-V"))
		if isSwitch := theirs.status == 0; args[0] != "-o" && isSwitch != (ours.status == 0) || strings.Contains(ours.stderr, "unknown") {
			t.Errorf("%s gave %+v, and memcached %+v", args[0], ours, theirs)
		}
		if args[0] == "-o" {
			// -X stops the start if the option has not.
			if r := runCommand(t, command(t, dir, memcached, append(args, "-X")...)); r.status != 2 || strings.Contains(r.stderr, "no such option") {
				t.Errorf("%s gave %+v", args, r)
			}
		}
	}
}

// Debian's unit starts memcached as a root that can change user, and can neither
// give a file away nor open another user's.
func TestCompatDebiansMemcachedUnit(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("the unit runs as root")
	}
	dir, err := os.MkdirTemp("", "cairn") //nolint:usetesting // another user must be able to reach it
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	account, err := user.Lookup("memcache")
	must(t, err)
	uid, err := strconv.Atoi(account.Uid)
	must(t, err)
	must(t, os.Chmod(dir, 0o755))
	must(t, os.Mkdir(dir+"/run", 0o700))
	writeFile(t, dir+"/run/users", "ada:secret\n")
	must(t, os.Chown(dir+"/run/users", uid, 0))
	must(t, os.Chown(dir+"/run", uid, 0))
	writeFile(t, dir+"/memcached.conf", readFile(t, "/usr/share/memcached/memcached.conf.default")+
		"-P run/pid\n-s run/sock\n-Y run/users\n-o ext_path=cache/memcache/11211:256m\n")
	writeFile(t, dir+"/wrapper", strings.ReplaceAll(readFile(t, "/usr/share/memcached/scripts/systemd-memcached-wrapper"), "/usr/bin/memcached", named(t, "memcached")))

	for _, step := range [][]string{{"set k 0 0 1\r\nv\r\n", "STORED"}, {"get k\r\n", "VALUE k 0 1", "v", "END"}} {
		s := launch(t, command(t, dir, "setpriv", "--no-new-privs", "--bounding-set=-all,+setuid,+setgid,+sys_resource", "perl", "wrapper", "memcached.conf"))
		c := dial(t, "unix", dir+"/run/sock")
		c.do("set login 0 0 10\r\nada secret\r\n", "STORED")
		c.do(step[0], step[1:]...)
		if pid := readFile(t, dir+"/run/pid"); pid != strconv.Itoa(s.cmd.Process.Pid)+"\n" {
			t.Errorf("the pid file has %q", pid)
		}
		s.stop()
	}
}
