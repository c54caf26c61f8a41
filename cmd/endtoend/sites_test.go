package endtoend

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

var hostsUsed atomic.Int32

// privateAddress is on a loopback host that nothing else uses, so its port stays free across restarts.
func privateAddress() string {
	n := int(hostsUsed.Add(1))
	return fmt.Sprintf("127.%d.%d.%d:31201", 1+os.Getpid()%250, os.Getpid()/250%256, 1+n%250)
}

// sites is a group of real processes. Each is reached through a proxy, so that it can be cut off.
type sites struct {
	t   testing.TB
	dir string
	all []*site

	ownDisks bool // each site gets one, which can be filled

	// answersToLose is how many more times the answer to a forwarded write breaks its connection.
	answersToLose atomic.Int32

	// fatalText, if set, breaks the next connection over which Raft sends it, before the answer.
	fatalText atomic.Pointer[string]

	mu       sync.Mutex
	isolated string
	cut      struct{ site, text string } // isolates the site once its Raft sends the text
	healed   sync.Cond
}

type site struct {
	*server
	name            string // of its data directory
	hog             string // a file on its own disk, if it has one
	public, private string // its -R, and where that leads
	flags           []string
	clients         atomic.Pointer[string] // its address for them, across restarts
}

func newSites(t testing.TB) *sites {
	g := &sites{t: t, dir: t.TempDir()}
	g.healed.L = &g.mu
	t.Cleanup(func() { g.isolate(nil) })
	return g
}

// newGroup starts a founder and two more voters.
func newGroup(t testing.TB, flags ...string) *sites { return newSites(t).addThree(flags...) }

func (g *sites) addThree(flags ...string) *sites {
	first := g.add(append(flags, "-M")...)
	second := g.add(append(flags, "-O", first.public)...)
	g.add(append(flags, "-O", second.public)...) // through a follower
	return g
}

// plan makes a site without starting it.
func (g *sites) plan(flags ...string) *site {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(g.t, err)
	g.t.Cleanup(func() { must(g.t, l.Close()) })
	s := &site{name: fmt.Sprint("site", len(g.all)), public: l.Addr().String(), private: privateAddress()}
	if g.ownDisks {
		disk := diskOf(g.t, "160m")
		s.name, s.hog = filepath.Join(disk, s.name), filepath.Join(disk, "hog")
	}
	s.flags = append([]string{"-p", "-1", "-m", "16", "-H", s.name, "-R", s.public, "--site-listen", s.private}, flags...)
	g.all = append(g.all, s)
	go func() {
		for c, err := l.Accept(); err == nil; c, err = l.Accept() {
			go g.relay(c, s)
		}
	}()
	return s
}

func (g *sites) add(flags ...string) *site {
	g.t.Helper()
	s := g.plan(flags...)
	g.start(s)
	return s
}

func (g *sites) start(s *site) {
	g.t.Helper()
	s.server = launch(g.t, command(g.t, g.dir, binary, s.flags...))
	s.clients.Store(new(s.address()))
	running := s.server
	g.t.Cleanup(func() {
		if g.t.Failed() {
			g.t.Logf("%s, %s:\n%s", s.name, s.public, running.logs())
		}
	})
}

// relay holds bytes to and from an isolated site back, as a broken network does.
// They arrive, late, when it is healed.
func (g *sites) relay(from net.Conn, to *site) {
	defer func() { _ = from.Close() }()
	in := bufio.NewReader(from)
	var hello struct{ From, Purpose string }
	var first []byte
	if b, err := in.Peek(1); err == nil && b[0] == '{' {
		first, _ = in.ReadBytes('\n')
		_ = json.Unmarshal(first, &hello) // it names the sender, unless it was cut short
	}
	out, err := net.Dial("tcp", to.private)
	if err != nil {
		return
	}
	defer func() { _ = out.Close() }()
	done := make(chan struct{}, 2)
	var doomed atomic.Bool
	pump := func(w io.Writer, r io.Reader) {
		for buffer, err := make([]byte, 64<<10), error(nil); err == nil; {
			var n int
			n, err = r.Read(buffer)
			if w == from && hello.Purpose == "calls" && n > 0 && buffer[0] != '{' && g.answersToLose.Add(-1) >= 0 {
				break
			}
			if text := g.fatalText.Load(); w == from && doomed.Load() {
				break
			} else if text != nil && hello.Purpose == "raft" && strings.Contains(string(buffer[:n]), *text) {
				doomed.Store(g.fatalText.CompareAndSwap(text, nil))
			}
			g.mu.Lock()
			if g.cut.text != "" && hello.From == g.cut.site && hello.Purpose == "raft" && strings.Contains(string(buffer[:n]), g.cut.text) {
				g.isolated = g.cut.site
			}
			for g.isolated != "" && (g.isolated == to.public || g.isolated == hello.From) {
				g.healed.Wait()
			}
			g.mu.Unlock()
			_, _ = w.Write(buffer[:n]) // the other direction sees a failure
		}
		done <- struct{}{}
	}
	go pump(out, io.MultiReader(strings.NewReader(string(first)), in))
	go pump(from, out)
	<-done
}

// isolate cuts one site off from the others, or with nil, none.
func (g *sites) isolate(s *site) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.isolated, g.cut.text = "", ""
	if s != nil {
		g.isolated = s.public
	}
	g.healed.Broadcast()
}

// isolateAt cuts a site off just before its Raft has sent a text.
func (g *sites) isolateAt(s *site, text string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cut.site, g.cut.text = s.public, text
}

func (s *site) replication() map[string]string {
	c := s.dial()
	defer func() { _ = c.Close() }()
	return c.stats("rep")
}

// leader waits for one among the sites that are not left out.
func (g *sites) leader(except ...*site) (leader *site) {
	g.t.Helper()
	eventually(g.t, "a site leads", func() bool {
		for _, s := range g.others(except...) {
			if s.replication()["rep_role"] == "leader" {
				leader = s
			}
		}
		return leader != nil
	})
	return leader
}

func (g *sites) others(except ...*site) []*site {
	return slices.DeleteFunc(slices.Clone(g.all), func(s *site) bool { return slices.Contains(except, s) })
}

func (g *sites) cluster(s *site, args ...string) result {
	g.t.Helper()
	return run(g.t, g.dir, append([]string{"cluster", "-H", s.name}, args...)...)
}

// clusterOK repeats a cluster command until it succeeds, since a stalled machine can cause an election at any time.
func (g *sites) clusterOK(s *site, args ...string) (status store.GroupStatus) {
	g.t.Helper()
	eventually(g.t, fmt.Sprint(args, " succeeds"), func() bool {
		r := g.cluster(s, append(args, "--json")...)
		if r.status != 0 {
			g.t.Log(args, r.stderr)
		}
		return r.status == 0 && json.Unmarshal([]byte(r.stdout), &status) == nil
	})
	return status
}

// ask sends a request on a new connection, and returns the first line of the reply, if any.
func (s *site) ask(request string) string {
	c := s.dial()
	defer func() { _ = c.Close() }()
	c.send(request)
	line, _ := c.ReadString('\n')
	return strings.TrimSpace(line)
}

// set is repeated for the same reason as clusterOK.
func (s *site) set(key, value string) {
	s.t.Helper()
	eventually(s.t, key+" is stored", func() bool {
		return s.ask(fmt.Sprintf("set %s 0 0 %d\r\n%s\r\n", key, len(value), value)) == "STORED"
	})
}

// verify asks the group to compare its sites, each of which has then caught up.
func (g *sites) verify() {
	g.t.Helper()
	eventually(g.t, "all sites are compared", func() bool {
		r := g.cluster(g.all[1], "verify")
		if strings.Contains(r.stdout, "DIFFERS") {
			g.t.Fatal(r.stdout)
		}
		return r.status == 0 && strings.Count(r.stdout+"\n", " ok\n") == len(g.all)
	})
}

// expectSameItems asks the group, and does not take its word for it. A cache goes on
// evicting after the last write, so it begins again if the first site's own items change.
func (g *sites) expectSameItems() {
	g.t.Helper()
	dump := func(s *site) string { return succeed(g.t, g.dir, "dump", "-H", s.name) }
	g.verify()
	eventually(g.t, "the items stop changing", func() bool {
		want := dump(g.all[0])
		for _, s := range g.all[1:] {
			if got := dump(s); got != want {
				g.verify()
				if dump(g.all[0]) != want {
					return false
				}
				g.t.Errorf("%s dumps %d bytes, which differ from the %d of %s", s.name, len(got), len(want), g.all[0].name)
			}
		}
		return true
	})
}
