// Image packs a static cairn binary into a container image, as a tar that
// "docker load" reads. It needs no daemon and no base image.
package main

import (
	"archive/tar"
	"bytes"
	"debug/elf"
	"encoding/pem"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/google/go-containerregistry/pkg/name"
	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"golang.org/x/crypto/x509roots/fallback/bundle"
)

// uid is the server's user and group. The image gives it as a number, which is
// how Kubernetes can tell that it is not root.
const uid = 11211

// settings are in a file and not in variables, so that every other source overrides them.
const settings = `listen: "*"
data-dir: /data
`

func main() {
	binary := flag.String("binary", "", "the static binary")
	version := flag.String("version", "", "the binary's version, which becomes the tag")
	arch := flag.String("arch", "", "the binary's GOARCH")
	output := flag.String("o", "", "the tar to write")
	flag.Parse()
	if err := write(*output, *binary, *version, *arch); err != nil {
		fmt.Fprintln(os.Stderr, "image:", err)
		os.Exit(1)
	}
}

func write(output, binary, version, arch string) error {
	if output == "" || binary == "" || version == "" || arch == "" {
		return errors.New("-binary, -version, -arch and -o are all needed")
	}
	tag, err := name.NewTag("cairn:" + strings.ReplaceAll(version, "+", "_"))
	if err != nil {
		return err
	}
	program, err := readStatic(binary)
	if err != nil {
		return fmt.Errorf("%s: %w", binary, err)
	}
	files, err := rootFS(program)
	if err != nil {
		return err
	}
	layer, err := tarball.LayerFromOpener(func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(files)), nil })
	if err != nil {
		return err
	}
	image, err := mutate.ConfigFile(empty.Image, configFile(version, arch))
	if err != nil {
		return err
	}
	if image, err = mutate.AppendLayers(image, layer); err != nil {
		return err
	}
	return tarball.WriteToFile(output, tag, image)
}

func readStatic(path string) ([]byte, error) {
	program, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	file, err := elf.NewFile(bytes.NewReader(program))
	if err != nil {
		return nil, fmt.Errorf("it is not a Linux binary: %w", err)
	}
	if slices.ContainsFunc(file.Progs, func(p *elf.Prog) bool { return p.Type == elf.PT_INTERP }) {
		return nil, errors.New(`it needs shared libraries, which the image lacks: build it with "make static"`)
	}
	return program, nil
}

func configFile(version, arch string) *v1.ConfigFile {
	return &v1.ConfigFile{
		OS: "linux", Architecture: arch, RootFS: v1.RootFS{Type: "layers"},
		Config: v1.Config{
			Entrypoint:   []string{"/usr/bin/cairn"},
			Env:          []string{"PATH=/usr/bin", "CAIRN_CONFIG=/etc/cairn/cairn.yaml"},
			User:         fmt.Sprintf("%d:%[1]d", uid),
			WorkingDir:   "/data",
			Volumes:      map[string]struct{}{"/data": {}},
			ExposedPorts: map[string]struct{}{"11211/tcp": {}},
			Healthcheck: &v1.HealthConfig{
				Test:     []string{"CMD", "/usr/bin/cairn", "ping"},
				Interval: 10 * time.Second, Timeout: 10 * time.Second, Retries: 3,
				StartPeriod: 10 * time.Minute, // a start may have a large range change to finish
			},
			Labels: map[string]string{"org.opencontainers.image.title": "cairn", "org.opencontainers.image.version": version},
		},
	}
}

// authorities returns Mozilla's, by which the server trusts an S3 store. Those that are trusted
// only within limits are left out, since the file cannot state any.
func authorities() (file []byte) {
	for root := range bundle.Roots() {
		if root.Constraint == nil {
			file = append(file, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: root.Certificate})...)
		}
	}
	return file
}

// rootFS returns the image's only layer. It has no times in it, so the same binary gives the same image.
func rootFS(program []byte) ([]byte, error) {
	type entry struct {
		tar.Header
		content []byte
	}
	dir := func(path string, mode int64, owner int) entry {
		return entry{Header: tar.Header{Typeflag: tar.TypeDir, Name: path + "/", Mode: mode, Uid: owner, Gid: owner}}
	}
	file := func(path string, mode int64, content []byte) entry {
		return entry{tar.Header{Typeflag: tar.TypeReg, Name: path, Mode: mode, Size: int64(len(content))}, content}
	}
	alias := func(path string) entry {
		return entry{Header: tar.Header{Typeflag: tar.TypeSymlink, Name: path, Mode: 0o777, Linkname: "cairn"}}
	}
	var layer bytes.Buffer
	w := tar.NewWriter(&layer)
	for _, e := range []entry{
		dir("data", 0o700, uid),
		dir("etc", 0o755, 0),
		dir("etc/cairn", 0o755, 0),
		file("etc/cairn/cairn.yaml", 0o644, []byte(settings)),
		file("etc/group", 0o644, fmt.Appendf(nil, "root:x:0:\ncairn:x:%d:\n", uid)),
		file("etc/passwd", 0o644, fmt.Appendf(nil, "root:x:0:0::/:\ncairn:x:%d:%[1]d::/data:\n", uid)),
		dir("etc/ssl", 0o755, 0),
		dir("etc/ssl/certs", 0o755, 0),
		file("etc/ssl/certs/ca-certificates.crt", 0o644, authorities()),
		dir("tmp", 0o1777, 0),
		dir("usr", 0o755, 0),
		dir("usr/bin", 0o755, 0),
		file("usr/bin/cairn", 0o755, program),
		alias("usr/bin/memcached"),
		alias("usr/bin/memcachedb"),
	} {
		if err := w.WriteHeader(&e.Header); err != nil {
			return nil, err
		}
		if _, err := w.Write(e.content); err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return layer.Bytes(), err
}
