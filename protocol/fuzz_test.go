package protocol_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

// script is a listener, its one connection, and a packet socket, in memory.
// Sockets would make a fuzzer a hundred times slower.
type script struct {
	net.Conn // only for the methods that are never called
	in       io.Reader
	out      [][]byte
	used     bool
	closed   sync.WaitGroup
	close    func()
}

type scriptListener struct{ *script }

func (l scriptListener) Close() error { return nil }

func (l scriptListener) Accept() (net.Conn, error) {
	if l.used {
		l.closed.Wait()
		return nil, net.ErrClosed
	}
	l.used = true
	return l.script, nil
}

func (s *script) ReadFrom(p []byte) (int, net.Addr, error) {
	if s.used {
		return 0, nil, net.ErrClosed
	}
	s.used = true
	n, _ := s.in.Read(p)
	return n, s.Addr(), nil
}

func (s *script) Write(p []byte) (int, error) {
	s.out = append(s.out, bytes.Clone(p))
	return len(p), nil
}

func (s *script) Read(p []byte) (int, error)                { return s.in.Read(p) }
func (s *script) WriteTo(p []byte, _ net.Addr) (int, error) { return s.Write(p) }
func (s *script) Close() error                              { s.close(); return nil }
func (s *script) Addr() net.Addr                            { return &net.UDPAddr{} }
func (s *script) LocalAddr() net.Addr                       { return s.Addr() }
func (s *script) RemoteAddr() net.Addr                      { return s.Addr() }
func (*script) SetReadDeadline(time.Time) error             { return nil }
func (*script) SetWriteDeadline(time.Time) error            { return nil }

type entrance func(*protocol.Server, *script) error

func mainPort(s *protocol.Server, c *script) error  { return s.Serve(scriptListener{c}) }
func draftPort(s *protocol.Server, c *script) error { return s.ServeDraft(scriptListener{c}) }

// play returns each write of a server that is given the input.
func play(t *testing.T, engine store.Engine, config protocol.Config, enter entrance, in io.Reader) [][]byte {
	config.MaxItemSize = 1024
	server, err := protocol.NewServer(engine, config)
	must(t, err)
	s := &script{in: in}
	s.closed.Add(1)
	s.close = sync.OnceFunc(s.closed.Done)
	_ = enter(server, s) // it reports that the script is over
	must(t, server.Shutdown(context.Background()))
	return s.out
}

// stillEngine gives the same replies to the same requests.
type stillEngine struct{ *mapEngine }

func (stillEngine) Now() store.Time { return 4_000_000_000 * store.Second }

// fuzzStream checks that any input is survived and answered in good form, on
// Pebble, and that the replies do not depend on how the input is cut up.
func fuzzStream(f *testing.F, enter entrance, prefix string, wellFormed func([]byte) bool) {
	db := fuzzStore(f)
	f.Fuzz(func(t *testing.T, input []byte) {
		input = append([]byte(prefix), input...)
		if out := bytes.Join(play(t, db(t), protocol.Config{}, enter, bytes.NewReader(input)), nil); !wellFormed(out) {
			t.Errorf("malformed replies %q", out)
		}
		if bytes.Contains(input, []byte("stats")) || bytes.Contains(input, []byte("\x80\x10")) {
			return // those tell the time
		}
		replies := func(in io.Reader) []byte {
			return bytes.Join(play(t, stillEngine{&mapEngine{items: map[string]*store.Item{}}}, protocol.Config{}, enter, in), nil)
		}
		if whole, cut := replies(bytes.NewReader(input)), replies(iotest.OneByteReader(bytes.NewReader(input))); !bytes.Equal(whole, cut) {
			t.Errorf("answered %q, and a byte at a time %q", whole, cut)
		}
	})
}

// fuzzStore returns a store that is emptied once in a while.
func fuzzStore(f *testing.F) func(*testing.T) *store.DB {
	db, err := store.Open(f.TempDir(), store.Options{Memory: 32 << 20, NoSync: true})
	must(f, err)
	f.Cleanup(func() { must(f, db.Close()) })
	uses := 0
	return func(t *testing.T) *store.DB {
		if uses++; uses%100 == 0 {
			_, err := db.Flush(0)
			must(t, err)
		}
		return db
	}
}

// seedFrom adds the requests of the transcripts in a folder.
func seedFrom(f *testing.F, folder string) {
	files, err := filepath.Glob("testdata/" + folder + "/*.txt")
	must(f, err)
	for _, file := range files {
		content, err := os.ReadFile(file)
		must(f, err)
		for paragraph := range strings.SplitSeq(string(content), "\n\n") {
			var requests []byte
			for line := range strings.Lines(paragraph) {
				if request, ok := strings.CutPrefix(line, ">"); ok {
					requests = append(requests, strings.TrimSpace(request)+"\r\n"...)
				}
			}
			f.Add(requests)
		}
	}
}

func endsALine(out []byte) bool { return bytes.HasSuffix(out, []byte("\r\n")) }

func FuzzText(f *testing.F) {
	seedFrom(f, "text")
	fuzzStream(f, mainPort, "version\r\n", endsALine)
}

func FuzzMeta(f *testing.F) {
	seedFrom(f, "meta")
	fuzzStream(f, mainPort, "ms k 1\r\n7\r\n", endsALine)
}

func packets(headerSize int) func([]byte) bool {
	return func(out []byte) bool {
		for len(out) >= headerSize && out[0] == 0x81 && len(out) >= headerSize+int(binary.BigEndian.Uint32(out[8:])) {
			out = out[headerSize+int(binary.BigEndian.Uint32(out[8:])):]
		}
		return len(out) == 0
	}
}

func binarySeeds() (seeds []pkt) {
	for op := range byte(0x3d) {
		for _, extras := range []int{0, 4, 8, 16, 20, 28} {
			seeds = append(seeds, pkt{op: op, key: "k", extras: strings.Repeat("\x00", extras), value: "7"[:extras/8%2]})
		}
	}
	return seeds
}

func FuzzBinary(f *testing.F) {
	for _, p := range binarySeeds() {
		f.Add([]byte(p.binary()))
	}
	f.Add([]byte(rangeRequest(0x31, "a", "z", 0x83, 5, u64(0), "v")))
	fuzzStream(f, mainPort, pkt{op: 1, key: "k", extras: u64(0), value: "7"}.binary(), packets(24))
}

func FuzzDraft(f *testing.F) {
	for _, p := range binarySeeds()[:6*14] {
		f.Add([]byte(p.draft()))
	}
	fuzzStream(f, draftPort, pkt{op: 1, key: "k", extras: u64(0), value: "7"}.draft(), packets(16))
}

func FuzzUDP(f *testing.F) {
	f.Add(frame(7, 0, 1, setRequest("k", strings.Repeat("v", 1000))+"get k k k\r\n"))
	f.Add(frame(7, 0, 1, pkt{op: 0x10}.binary()))
	f.Add(frame(7, 1, 2, "get k\r\n"))
	f.Add([]byte(pkt{op: 0x0c, key: "k", extras: part(0, 0, 0)}.draft()))
	db := fuzzStore(f)
	f.Fuzz(func(t *testing.T, datagram []byte) {
		framed := play(t, db(t), protocol.Config{}, func(s *protocol.Server, c *script) error { return s.ServePacket(c) }, bytes.NewReader(datagram))
		for i, out := range framed {
			if len(out) > 1400 || !bytes.HasPrefix(out, frame(binary.BigEndian.Uint16(datagram), uint16(i), uint16(len(framed)), "")) ||
				string(datagram[2:6]) != "\x00\x00\x00\x01" {
				t.Fatalf("datagram %d of %d is %.40q", i, len(framed), out)
			}
		}
		for _, out := range play(t, db(t), protocol.Config{}, func(s *protocol.Server, c *script) error { return s.ServeDraftPacket(c) }, bytes.NewReader(datagram)) {
			if len(out) > 1400 || !packets(16)(out) {
				t.Fatalf("the draft answered %.40q", out)
			}
		}
	})
}

// untouchable panics if a request reaches it.
type untouchable struct{ store.Engine }

func (untouchable) Now() store.Time { return 0 }

// meteredReader notes the largest buffer that it is given.
type meteredReader struct {
	io.Reader
	largest int
}

func (r *meteredReader) Read(p []byte) (int, error) {
	r.largest = max(r.largest, cap(p))
	return r.Reader.Read(p)
}

func FuzzLogin(f *testing.F) {
	seedFrom(f, "text")
	seedFrom(f, "meta")
	for _, p := range binarySeeds() {
		f.Add([]byte(p.binary()))
	}
	f.Add([]byte(pkt{op: 0x21, key: "PLAIN", value: "\x00u\x00p"}.binary()))
	f.Add([]byte(setRequest("k", strings.Repeat("v", 100_000))))
	f.Add([]byte(strings.Repeat("get "+strings.Repeat("k ", 1000)+"\r\n", 50)))
	f.Add([]byte("get " + strings.Repeat("k ", 100_000)))
	f.Fuzz(func(t *testing.T, input []byte) {
		in := &meteredReader{Reader: bytes.NewReader(input)}
		out := bytes.Join(play(t, untouchable{}, protocol.Config{Authenticate: func(_, _ []byte) bool { return false }}, mainPort, in), nil)
		if in.largest > 4<<10 || len(out) > 1<<10 || bytes.Contains(out, []byte("STORED")) {
			t.Errorf("read into %d bytes, and answered %q", in.largest, out)
		}
	})
}
