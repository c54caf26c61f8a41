package bucket

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/minio/minio-go/v7"

	"github.com/cairn-kv/cairn/store/internal/bucket/s3test"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func onS3(t *testing.T, timeout time.Duration) (Bucket, *s3test.Server) {
	server := s3test.Start(t)
	b, err := Open("S3://"+s3test.Bucket+"/some/prefix/", S3Options{Endpoint: server.URL, AccessKey: "id", SecretKey: "secret", Timeout: timeout})
	must(t, err)
	return b, server
}

func writing(content []byte, failure error) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := w.Write(content)
		return errors.Join(err, failure)
	}
}

func expect(t *testing.T, b Bucket, name string, want []byte) {
	t.Helper()
	r, err := b.Get(t.Context(), name)
	must(t, err)
	got, err := io.ReadAll(r)
	must(t, errors.Join(err, r.Close()))
	if !bytes.Equal(got, want) {
		t.Errorf("%s has %d bytes, which are not the %d written", name, len(got), len(want))
	}
}

func TestObjectsAreWholeOrMissing(t *testing.T) {
	t.Parallel()
	remote, server := onS3(t, 0)
	server.Falter(1, 12)
	local, err := Open(t.TempDir()+"/new", S3Options{})
	must(t, err)
	large := make([]byte, partSize+1000)
	_, _ = rand.NewChaCha8([32]byte{}).Read(large)
	for _, b := range []Bucket{local, remote} {
		for i := range 12 {
			must(t, b.Put(t.Context(), fmt.Sprintf("a/%02d/x", i), writing(nil, nil)))
		}
		must(t, b.Put(t.Context(), "a/large", writing(large, nil)))
		expect(t, b, "a/large", large)
		if err := b.Put(t.Context(), "a/failed", writing(large, io.ErrClosedPipe)); !errors.Is(err, io.ErrClosedPipe) {
			t.Errorf("a failed write gave %v", err)
		}
		list, err := b.List(t.Context(), "a")
		must(t, err)
		if len(list) != 13 || list[11].Name != "11" || !list[11].Folder || list[12] != (Entry{"large", int64(len(large)), false}) {
			t.Errorf("listed %v", list)
		}
		must(t, b.RemoveFolder(t.Context(), "a"))
		if _, err := b.Get(t.Context(), "a/large"); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("a removed object gave %v", err)
		}
	}
}

func unfinishedUploads(t *testing.T, remote *s3) (keys []string) {
	t.Helper()
	for u := range remote.core.ListIncompleteUploads(t.Context(), remote.bucket, "", true) {
		must(t, u.Err)
		keys = append(keys, u.Key)
	}
	slices.Sort(keys)
	return keys
}

func TestTidyRemovesOnlyOldLeftovers(t *testing.T) {
	t.Parallel()
	b, server := onS3(t, 0)
	remote, local := b.(*s3), dir(t.TempDir())
	for name, age := range map[string]time.Duration{"old": 2 * leftoverAge, "new": 0} {
		server.Clock.Advance(-age)
		for _, prefix := range []string{remote.prefix, "another/"} {
			_, err := remote.core.NewMultipartUpload(t.Context(), remote.bucket, prefix+name, minio.PutObjectOptions{})
			must(t, err)
		}
		server.Clock.Advance(age)
		for _, path := range []string{local.Locate(partialPrefix + name), local.Locate(name)} {
			must(t, errors.Join(os.WriteFile(path, nil, 0o600), os.Chtimes(path, time.Time{}, time.Now().Add(-age))))
		}
	}
	must(t, errors.Join(remote.Tidy(t.Context()), local.Tidy(t.Context())))
	left := unfinishedUploads(t, remote)
	files, err := fs.Glob(os.DirFS(string(local)), "*")
	must(t, err)
	if !slices.Equal(append(left, files...), []string{"another/new", "another/old", remote.prefix + "new", partialPrefix + "new", "new", "old"}) {
		t.Errorf("the uploads left are %q, and the files %q", left, files)
	}
}

func TestTidySparesUploadsThatAreUnderWay(t *testing.T) {
	t.Parallel()
	for _, omitTimes := range []bool{false, true} {
		b, server := onS3(t, 0)
		remote := b.(*s3)
		if omitTimes {
			server.OmitUploadTimes()
		}
		begin := func(name string) *upload {
			u := &upload{s3: remote, ctx: t.Context(), key: remote.prefix + name, pending: []byte("a")}
			must(t, u.sendPart())
			return u
		}
		server.Clock.Advance(-2 * leftoverAge)
		begin("idle")
		slow := begin("slow")
		server.Clock.Advance(2 * leftoverAge)
		slow.pending = []byte("b")
		must(t, slow.sendPart())
		_, err := remote.core.NewMultipartUpload(t.Context(), remote.bucket, remote.prefix+"empty", minio.PutObjectOptions{})
		must(t, errors.Join(err, remote.Tidy(t.Context())))
		if left := unfinishedUploads(t, remote); !slices.Equal(left, []string{remote.prefix + "empty", slow.key}) {
			t.Errorf("with times omitted %t, the uploads left are %q", omitTimes, left)
		}
	}
}

func TestRequestsOutlastBrokenAndSilentConnections(t *testing.T) {
	t.Parallel()
	b, server := onS3(t, time.Second)
	content := []byte(strings.Repeat("0123456789", 1000))
	must(t, b.Put(t.Context(), "a/x", writing(content, nil)))
	var turn atomic.Int32
	server.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		switch turn.Add(1) {
		case 1:
			<-r.Context().Done()
			return true
		case 2, 3, 6:
			server.BreakOff(w, r)
		}
		return false
	}))
	expect(t, b, "a/x", content)
	turn.Store(5)
	if list, err := b.List(t.Context(), "a"); err != nil || len(list) != 1 {
		t.Errorf("listed %v, with %v", list, err)
	}
}

func TestAWrongRegionIsExplained(t *testing.T) {
	t.Parallel()
	b, server := onS3(t, 0)
	server.Intercept.Store(new(func(w http.ResponseWriter, _ *http.Request) bool {
		http.Error(w, "<Error><Code>AuthorizationHeaderMalformed</Code><Region>north</Region></Error>", http.StatusBadRequest)
		return true
	}))
	_, getErr := b.Get(t.Context(), "a/x")
	_, listErr := b.List(t.Context(), "a")
	for _, err := range []error{getErr, listErr, b.Put(t.Context(), "a/x", writing(nil, nil))} {
		if err == nil || !strings.Contains(err.Error(), `region is "north", so set s3-region`) {
			t.Errorf("got %v", err)
		}
	}
}

func TestRefusedAddressesShowNoSecret(t *testing.T) {
	keys := S3Options{Endpoint: "http://127.0.0.1:1", AccessKey: "id", SecretKey: "hunter2"}
	for address, o := range map[string]S3Options{
		"s3://id:hunter2@backups/a": keys, "s3://id:hunter2/x@backups/a": keys, "https://id:hunter2@localhost/a": keys, "s3://": keys, "": keys,
		"s3://backups/a": {Endpoint: "http://id:hunter2@127.0.0.1:1", AccessKey: "id", SecretKey: "hunter2"},
		"s3://backups/b": {Endpoint: keys.Endpoint},
	} {
		if _, err := Open(address, o); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s gave %v", address, err)
		}
	}
}
