//go:build compat

package protocol_test

import (
	"bufio"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
)

var (
	differentialSeed     = flag.Uint64("differential.seed", 1, "seed of the comparison with memcached")
	differentialRequests = flag.Int("differential.requests", 30_000, "length of the comparison with memcached")
)

// peer is a server under comparison, with a connection in each dialect.
type peer struct{ text, binary *client }

func startMemcached(t *testing.T, dir string) peer {
	socket := filepath.Join(dir, "memcached")
	// memcached takes another path if some other thread of its own holds the item,
	// and its answers would then depend on timing.
	args := []string{"-s", socket, "-t", "1", "-o", "no_lru_maintainer,no_lru_crawler"}
	if os.Geteuid() == 0 {
		args = append(args, "-u", "root")
	}
	cmd := exec.CommandContext(t.Context(), "memcached", args...)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	dial := func() *client {
		for deadline := time.Now().Add(patience); ; time.Sleep(10 * time.Millisecond) {
			conn, err := net.Dial("unix", socket)
			if err == nil {
				must(t, conn.SetDeadline(time.Now().Add(10*patience)))
				return &client{t: t, Conn: conn, reader: bufio.NewReader(conn)}
			}
			if time.Now().After(deadline) {
				t.Fatal(err)
			}
		}
	}
	return peer{dial(), dial()}
}

// TestCompatDifferential sends the same random requests to memcached and to
// Cairn. The generator steers clear of the differences in docs/protocol.md.
func TestCompatDifferential(t *testing.T) {
	r := newRig(t, func(r *rig) { r.options.NoSync, r.options.Clock = true, nil })
	memcached, cairn := startMemcached(t, r.dir), peer{r.dial(), r.dial()}
	g := &generator{Rand: rand.New(rand.NewPCG(*differentialSeed, 0))}
	kinds := map[string]bool{}
	var recent []request
	defer func() {
		if t.Failed() {
			t.Logf("the latest requests: %+v", recent[max(0, len(recent)-8):])
		}
	}()
	for i := range *differentialRequests {
		g.chooseKey()
		request := []func() request{g.text, g.meta, g.meta, g.binary}[g.IntN(4)]()
		recent = append(recent, request)
		want, got := memcached.send(request, g.key), cairn.send(request, g.key)
		if got != want {
			t.Fatalf("request %d, %+v:\nmemcached: %q\n    Cairn: %q", i, request, want, got)
		}
		kinds[regexp.MustCompile(`^(\[\{op \w+ status \w+|[A-Z_]*)`).FindString(got)] = true
	}
	t.Logf("%d kinds of reply", len(kinds))
	if len(kinds) < 50 {
		t.Errorf("only %d kinds of reply were compared", len(kinds))
	}
}

// request is text, or else a packet. Its CAS value is relative to the item's.
type request struct {
	text      string
	packet    pkt
	withCAS   bool
	casOffset int64
}

func (r request) String() string {
	if r.text == "" {
		return fmt.Sprint(r.packet, r.withCAS, r.casOffset)
	}
	return fmt.Sprintf("%q %d", r.text, r.casOffset)
}

var (
	casAndTimes = regexp.MustCompile(`(?m)(^VALUE \S+ \d+ \d+ )\d+|( [cl]| cas=| la=| size=| cls=)\d+|( exp=)-?\d+`)
	lifetime    = regexp.MustCompile(` t\d+`)
)

func (p peer) send(r request, key string) string {
	cas := uint64(0)
	if r.withCAS {
		p.text.send("me " + key + "\r\n")
		_, rest, _ := strings.Cut(p.text.line(), " cas=")
		current, _ := strconv.ParseInt(strings.Split(rest, " ")[0], 10, 64) // 0 on a miss
		if cas = uint64(current + r.casOffset); current+r.casOffset <= 0 {
			cas = math.MaxInt64
		}
	}
	if r.text == "" {
		r.packet.cas = cas
		responses := p.binary.ask(r.packet.binary())
		for i := range responses {
			responses[i].cas = min(responses[i].cas, 1)
		}
		return fmt.Sprint(responses)
	}
	p.text.send(strings.ReplaceAll(r.text, "$CAS", fmt.Sprint(cas)) + "\r\nmn\r\n")
	var reply string
	for line := p.text.line(); line != "MN"; line = p.text.line() {
		reply += line + "\n"
	}
	return lifetime.ReplaceAllStringFunc(casAndTimes.ReplaceAllString(reply, "$1$2$3"), func(t string) string {
		seconds, _ := strconv.Atoi(t[2:])
		return fmt.Sprintf(" t%dk", (seconds+2500)/10_000*10)
	})
}

// generator keeps counters six digits long, since memcached pads one that shrinks.
type generator struct {
	*rand.Rand
	key     string
	counter bool
}

func (g *generator) pick(choices ...string) string { return choices[g.IntN(len(choices))] }

func (g *generator) chooseKey() {
	g.key = g.pick("a", "b", "c\xff", strings.Repeat("k", 250), "n1", "n2")
	g.counter = g.key[0] == 'n'
}

func (g *generator) value() string {
	if g.counter {
		return fmt.Sprint(400_000 + g.IntN(200_000))
	}
	return g.pick("", "v", "x\r\ny", "words and more words")
}

func (g *generator) flags() uint32   { return []uint32{0, 1, math.MaxUint32}[g.IntN(3)] }
func (g *generator) exptime() string { return g.pick("0", "0", "10000", "50000") }

func (g *generator) withCAS(r request) request {
	r.withCAS, r.casOffset = true, []int64{0, 0, 1}[g.IntN(3)]
	return r
}

func (g *generator) text() request {
	value, noreply := g.value(), g.pick("", "", "", " noreply")
	item := fmt.Sprintf("%s %d %s %d", g.key, g.flags(), g.pick(g.exptime(), g.exptime(), "-1"), len(value))
	switch g.IntN(9) {
	case 0, 1:
		op := g.pick("set", "add", "replace")
		if !g.counter {
			op = g.pick(op, "append", "prepend")
		}
		return request{text: op + " " + item + noreply + "\r\n" + value}
	case 2:
		return g.withCAS(request{text: "cas " + item + " $CAS" + noreply + "\r\n" + value})
	case 3:
		return request{text: g.pick("get", "gets", "gat "+g.exptime(), "gats "+g.exptime()) + " " + g.key + g.pick("", " a  missing n1 ")}
	case 4:
		return request{text: g.pick("incr ", "decr ") + g.key + " " + g.pick("0", "7", "+9", "-1", "x") + noreply}
	case 5:
		return request{text: "touch " + g.key + " " + g.pick(g.exptime(), "-1", "x") + noreply}
	case 6:
		return request{text: "delete " + g.key + g.pick("", " 0", " 1") + noreply}
	case 7:
		return request{text: g.pick(" ", "nonsense", "get", "GET a", "gat x a", "incr a", "delete", "touch a", "set a", "verbosity 0",
			"stats nonsense", "slabs reassign 1 1", "flush_all x", "get k"+strings.Repeat("k", 250), "flush_all"+noreply)}
	}
	return request{text: "me " + g.pick("missing", "a", "b")}
}

// some returns a few of the flags, in any order.
func (g *generator) some(flags ...string) (line string) {
	for _, i := range g.Perm(len(flags))[:g.IntN(min(len(flags), 6)+1)] {
		line += " " + flags[i]
	}
	return line
}

func (g *generator) meta() (r request) {
	ttl, life := "T"+g.exptime(), "N"+g.exptime()
	// memcached updates a counter in place, which keeps marks that Cairn clears.
	marks := func(flags ...string) string {
		if g.counter {
			return ""
		}
		return g.some(flags...)
	}
	switch g.IntN(6) {
	case 0, 1:
		r.text = "mg " + g.key + marks("h", "R30000") + g.some("c", "f", "k", "l", "Oxyz", "q", "s", "t", "u", "v", ttl)
		if !g.counter && g.IntN(3) == 0 {
			r.text = "mg " + g.key + g.some(life, ttl, "t", "h", "R30000", "v")
		}
	case 2:
		value, mode := g.value(), g.pick("MS", "ME", "MR")
		if !g.counter {
			mode = g.pick(mode, mode, "MA", "MP")
		}
		r.text = fmt.Sprintf("ms %s %d%s%s\r\n%s", g.key, len(value), marks("I"),
			g.some("c", "C$CAS", fmt.Sprint("F", g.flags()), "k", "Oxyz", "q", ttl, mode), value)
	case 3:
		r.text = "md " + g.key + marks("I") + g.some("C$CAS", "k", "Oxyz", "q", ttl)
	case 4:
		r.text = "ma " + g.key + g.some("C$CAS", "D5", "k", "Oxyz", "q", "t", "c", "v", ttl, g.pick("MI", "M+", "MD", "M-", "MX"))
		if g.counter && g.IntN(2) == 0 {
			r.text = "ma " + g.key + " J500000" + g.some(life, ttl, "t", "v", "q")
		}
	case 5:
		r.text = g.pick("ms YSBi 1 b k\r\nv", "mg YSBi b k v", "md YSBi b k", "mg", "mg a Z", "mg a Tx", "mg ? b", "ms a 1 MX\r\nv")
	}
	if strings.Contains(r.text, "$CAS") {
		if r = g.withCAS(r); g.IntN(4) == 0 {
			r.casOffset = -1
		}
	}
	return r
}

func (g *generator) binary() request {
	exptime, _ := strconv.Atoi(g.exptime())
	life := u32(uint32(exptime))
	op := func(ops ...byte) byte { return ops[g.IntN(len(ops))] }
	p := pkt{key: g.key}
	switch g.IntN(7) {
	case 0:
		p.op = op(0x00, 0x09, 0x0c, 0x0d)
	case 1:
		p.op, p.extras = op(0x1c, 0x1d, 0x1e, 0x23, 0x24), life
	case 2, 3:
		p.op, p.extras, p.value = op(0x01, 0x02, 0x03, 0x11, 0x12, 0x13), u32(g.flags())+life, g.value()
	case 4:
		if p.op = op(0x04, 0x14); !g.counter && g.IntN(3) > 0 {
			p.op, p.value = op(0x0e, 0x0f, 0x19, 0x1a), g.value()
		}
	case 5:
		if !g.counter || g.IntN(2) == 0 {
			life = u32(math.MaxUint32)
		}
		p.op, p.extras = op(0x05, 0x06, 0x15, 0x16), u64(3)+u64(500_000)+life
	case 6:
		if p.op = op(0x1b, 0x20, 0x7f); g.IntN(10) == 0 {
			p.op = op(0x08, 0x18)
		}
		p.key = ""
	}
	if g.IntN(3) == 0 {
		return g.withCAS(request{packet: p})
	}
	return request{packet: p}
}
