package endtoend

import (
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
)

var distDir = flag.String("dist", "", "the folder that make dist has filled, for make check-dist")

func distFile(t testing.TB, pattern string) string {
	if *distDir == "" {
		t.Skip("make check-dist runs this")
	}
	paths, err := filepath.Glob(filepath.Join(*distDir, pattern))
	if err != nil || len(paths) != 1 {
		t.Fatalf("%s matches %q in %s (%v)", pattern, paths, *distDir, err)
	}
	return paths[0]
}

func unpackImage(t testing.TB) (root string, config v1.Config) {
	image, err := tarball.ImageFromPath(distFile(t, "*-image.tar"), nil)
	must(t, err)
	file, err := image.ConfigFile()
	must(t, err)
	layers, err := image.Layers()
	must(t, err)
	root = t.TempDir()
	must(t, os.Chmod(root, 0o755))
	for _, layer := range layers {
		var files io.ReadCloser
		files, err = layer.Uncompressed()
		must(t, err)
		tar := command(t, root, "tar", "--numeric-owner", "-xp")
		tar.Stdin = files
		mustRun(t, tar)
		must(t, files.Close())
	}
	return root, file.Config
}

// The server runs as a container's runtime would run it: with the image as its root
// directory, and with the image's user, variables and working directory.
func TestDistImageServes(t *testing.T) {
	root, config := unpackImage(t)
	var user syscall.Credential
	if _, err := fmt.Sscanf(config.User, "%d:%d", &user.Uid, &user.Gid); err != nil || user.Uid == 0 {
		t.Fatalf("the user is %q", config.User)
	}
	host, _, _ := strings.Cut(privateAddress(), ":")
	inside := func(args ...string) *exec.Cmd {
		cmd := command(t, config.WorkingDir, args[0], args[1:]...)
		cmd.Env = append([]string{"CAIRN_LISTEN=" + host, "CAIRN_PORT=tcp://127.0.0.1:1", "CAIRN_SERVICE_PORT=1"}, config.Env...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Chroot: root, Credential: &user}
		if os.Geteuid() != 0 { // then the files are this user's, who becomes the image's
			user.NoSetGroups, cmd.SysProcAttr.Cloneflags = true, syscall.CLONE_NEWUSER
			cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{ContainerID: int(user.Uid), HostID: os.Geteuid(), Size: 1}}
			cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{ContainerID: int(user.Gid), HostID: os.Getegid(), Size: 1}}
		}
		return cmd
	}
	health := config.Healthcheck.Test[1:]
	runCommand(t, inside(health...)).expectFailure(t, 1, "connection refused")

	s := launch(t, inside(config.Entrypoint...))
	s.dial().do("set k 0 0 1\r\nv\r\n", "STORED")
	mustRun(t, inside(health...))
	mustRun(t, inside(config.Entrypoint[0], "backup", "/tmp/backup.tar.gz"))
	mustRun(t, inside(config.Entrypoint[0], "check", "/tmp/backup.tar.gz"))
	s.kill()
	if _, ok := config.Volumes["/data"]; !ok || !strings.Contains(s.started, ":11211 data=/data ") || strings.Contains(s.logs(), "CAIRN_") {
		t.Errorf("the volumes are %v, and the log is %s", config.Volumes, s.logs())
	}

	s = launch(t, inside("/usr/bin/memcached", "-m 64", "-o", "modern"))
	s.dial().do("get k\r\n", "VALUE k 0 1", "v", "END")
	mustRun(t, inside(health...))
	s.stop()
}

// BenchmarkDistMemory is BenchmarkMemory for the binary in the image.
func BenchmarkDistMemory(b *testing.B) {
	root, config := unpackImage(b)
	defer func(built string) { binary = built }(binary)
	binary = filepath.Join(root, config.Entrypoint[0])
	BenchmarkMemory(b)
}

func TestDistPackageHasTheStaticBinary(t *testing.T) {
	image, config := unpackImage(t)
	root := t.TempDir()
	mustRun(t, command(t, "", "dpkg-deb", "--extract", distFile(t, "*.deb"), root))
	mustRun(t, command(t, "", "cmp", root+"/usr/bin/cairn", filepath.Join(image, config.Entrypoint[0])))
}

// The scripts run against a systemctl that only records what it is asked.
func TestDistScriptsAskPolicyRcD(t *testing.T) {
	dir := t.TempDir()
	mustRun(t, command(t, "", "dpkg-deb", "--control", distFile(t, "*.deb"), dir))
	script := func(path, body string) {
		must(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, path)), 0o755))
		must(t, os.WriteFile(filepath.Join(dir, path), []byte("#!/bin/sh\n"+body+"\n"), 0o755))
	}
	script("bin/systemctl", `echo "$1"`)
	script("bin/useradd", "")
	script("bin/install", "")
	for status, want := range map[int]string{0: "daemon-reload try-restart stop disable", 101: "daemon-reload disable"} {
		script("usr/sbin/policy-rc.d", fmt.Sprint("exit ", status))
		var asked string
		for _, step := range [][2]string{{"postinst", "configure"}, {"prerm", "remove"}} {
			// They act only if systemd is running, which they tell from a directory.
			cmd := command(t, dir, "sh", "-c", strings.ReplaceAll(readFile(t, filepath.Join(dir, step[0])), "/run/systemd/system", dir), step[0], step[1])
			cmd.Env = append(cmd.Env, "DPKG_ROOT="+dir, "PATH="+dir+"/bin:"+os.Getenv("PATH"))
			asked += mustRun(t, cmd)
		}
		if got := strings.Join(strings.Fields(asked), " "); got != want {
			t.Errorf("when policy-rc.d exits with %d, systemctl is asked to %q, want %q", status, got, want)
		}
	}
}
