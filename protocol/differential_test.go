//go:build compat

package protocol_test

import (
	"bufio"
	"encoding/base64"
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"
)

var (
	differentialSeed      = flag.Uint64("differential.seed", 1, "seed of the comparison with memcached")
	differentialRequests  = flag.Int("differential.requests", 30_000, "length of the comparison with memcached")
	differentialMemcached = flag.String("differential.memcached", "memcached", "the memcached program to compare with")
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
	cmd := exec.CommandContext(t.Context(), *differentialMemcached, args...)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
	dial := func() *client {
		for deadline := time.Now().Add(timeout); ; time.Sleep(10 * time.Millisecond) {
			conn, err := net.Dial("unix", socket)
			if err == nil {
				must(t, conn.SetDeadline(time.Now().Add(10*timeout)))
				return &client{t: t, Conn: conn, reader: bufio.NewReader(conn)}
			}
			if time.Now().After(deadline) {
				t.Fatal(err)
			}
		}
	}
	return peer{dial(), dial()}
}

// isOld reports whether a memcached is older than 1.6.45, the release that Cairn follows.
func (p peer) isOld(t *testing.T) bool {
	p.text.send("version\r\n")
	reply := p.text.line()
	t.Log(reply)
	version := make([]int, 3)
	_, err := fmt.Sscanf(reply, "VERSION %d.%d.%d", &version[0], &version[1], &version[2])
	must(t, err)
	return slices.Compare(version, []int{1, 6, 45}) < 0
}

// TestCompatDifferential sends the same random requests to memcached and to Cairn, and
// compares the replies and the items that they leave. It steers clear of the differences
// in docs/protocol.md.
func TestCompatDifferential(t *testing.T) {
	r := newRig(t, func(r *rig) { r.options.NoSync, r.options.Clock = true, nil })
	c := &comparison{t: t, memcached: startMemcached(t, r.dir), cairn: peer{r.dial(), r.dial()}}
	c.old = c.memcached.isOld(t)
	g := &generator{Rand: rand.New(rand.NewPCG(*differentialSeed, 0)), old: c.old}
	// After these, every CAS value has an older one that is not 0.
	for range 2 {
		c.run(request{key: "first", text: "set first 0 0 0\r\n"}, false)
	}
	kind := regexp.MustCompile(`^(\[\{op \w+ status \w+|[A-Z_]*)`)
	kinds := map[string]bool{}
	for range *differentialRequests {
		request := g.request()
		// A read wins a stale item, so some are left for the next request to find.
		readBack := g.IntN(4) > 0
		reply := c.run(request, readBack)
		kinds[kind.FindString(reply)] = true
	}
	t.Logf("%d kinds of reply", len(kinds))
	if len(kinds) < 50 {
		t.Errorf("only %d kinds of reply were compared", len(kinds))
	}
}

// request is text, or else a packet. Its CAS value is relative to the item's.
type request struct {
	key       string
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

func (r request) is(commands ...string) bool {
	command, _, _ := strings.Cut(r.text, " ")
	return slices.Contains(commands, command)
}

// has reports whether a meta command has a flag that takes no token.
func (r request) has(flag string) bool {
	line, _, _ := strings.Cut(r.text, "\r\n")
	words := strings.Fields(line)
	return len(words) > 2 && slices.Contains(words[2:], flag)
}

func (r request) isArithmetic() bool {
	return r.is("incr", "decr", "ma") || slices.Contains([]byte{0x05, 0x06, 0x15, 0x16}, r.packet.op)
}

// comparison keeps the two servers' items alike.
type comparison struct {
	t                *testing.T
	memcached, cairn peer
	old              bool

	// The item of the request at hand, as each server had it before that request.
	memcachedHad, cairnHad itemState

	sent []request
}

// run compares the replies to a request, and the item that it leaves. It returns the reply.
func (c *comparison) run(r request, readBack bool) string {
	c.memcachedHad, c.cairnHad = c.memcached.state(r.key), c.cairn.state(r.key)
	reply := c.compare(r, nil)
	followUp := func(text string, ignore *regexp.Regexp) { c.compare(request{key: r.key, text: text}, ignore) }
	read := "mg " + r.key + " u c f h t v"
	// An append of nothing gives the item a new CAS value and no marks, in both servers.
	renew := "append " + r.key + " 0 0 0\r\n"
	switch {
	case r.isArithmetic() && c.resized(r.key):
		// memcached pads a counter that shrinks, and loses the T and E of one that grows.
		followUp("delete "+r.key+" noreply", nil)
	case r.isArithmetic():
		// memcached changes a counter in place, which keeps marks that Cairn clears.
		followUp(read, marks)
		followUp(renew, nil)
	case r.is("md") && r.has("x") && !r.has("I") && !strings.Contains(r.text, " E"):
		// memcached keeps the CAS value of the item that it empties.
		followUp(read, anyCAS)
		followUp(renew, nil)
	case readBack:
		followUp(read, nil)
	default:
		followUp("me "+r.key, nil)
	}
	return reply
}

// resized reports whether either server still has the item, with another size.
func (c *comparison) resized(key string) bool {
	differ := func(before, after itemState) bool {
		return before.size != 0 && after.size != 0 && before.size != after.size
	}
	memcachedHas, cairnHas := c.memcached.state(key), c.cairn.state(key)
	return differ(c.memcachedHad, memcachedHas) || differ(c.cairnHad, cairnHas)
}

// Parts of a reply, once describe has been over it.
var (
	marks     = regexp.MustCompile(` (h[01]|[WXZ])\b`)
	anyCAS    = regexp.MustCompile(` c\w+`)
	debugLife = regexp.MustCompile(` exp=\S+`)
)

// compare ends the test if the replies differ other than in what ignore matches, which may be nil.
func (c *comparison) compare(r request, ignore *regexp.Regexp) string {
	c.sent = append(c.sent, r)
	want := c.memcached.send(r, c.memcachedHad.cas)
	got := c.cairn.send(r, c.cairnHad.cas)
	want = withKeyAsSent(want, r)
	if c.old && r.is("me") {
		ignore = debugLife
	}
	if ignore != nil {
		want, got = ignore.ReplaceAllString(want, ""), ignore.ReplaceAllString(got, "")
	}
	// Cairn names the cause.
	alike := want == "CLIENT_ERROR invalid or duplicate flag\n" && strings.HasPrefix(got, "CLIENT_ERROR ")
	if got != want && !alike {
		for _, earlier := range c.sent[max(0, len(c.sent)-12):] {
			c.t.Log(earlier)
		}
		c.t.Fatalf("request %d, %v:\nmemcached: %q\n    Cairn: %q", len(c.sent), r, want, got)
	}
	return got
}

// withKeyAsSent rewrites the key in memcached's reply to a read, which is in base64 if the item was stored so.
func withKeyAsSent(reply string, r request) string {
	encoded := base64.StdEncoding.EncodeToString([]byte(r.key))
	switch {
	case r.is("me"):
		return strings.Replace(reply, "ME "+encoded+" ", "ME "+r.key+" ", 1)
	case r.is("mg") && r.has("b") && !strings.Contains(reply, " k"+encoded+" b"):
		return strings.Replace(reply, " k"+r.key, " k"+encoded+" b", 1)
	case r.is("mg") && !r.has("b"):
		return strings.Replace(reply, " k"+encoded+" b", " k"+r.key, 1)
	}
	return reply
}

// itemState is zero for a missing item.
type itemState struct{ cas, size int64 }

var debugState = regexp.MustCompile(` cas=(\d+) .* size=(\d+)$`)

func (p peer) state(key string) itemState {
	p.text.send("me " + key + "\r\n")
	match := debugState.FindStringSubmatch(p.text.line())
	if match == nil {
		return itemState{}
	}
	return itemState{cas: number(match[1]), size: number(match[2])}
}

// number parses digits that a pattern has matched.
func number(digits string) int64 {
	n, _ := strconv.ParseInt(digits, 10, 64)
	return n
}

// send returns the reply to a request whose item has the given CAS value, or 0 if it is missing.
func (p peer) send(r request, itemCAS int64) string {
	var cas uint64
	switch {
	case r.withCAS && itemCAS == 0:
		cas = math.MaxInt64
	case r.withCAS:
		cas = uint64(itemCAS + r.casOffset)
	}
	if r.text == "" {
		r.packet.cas = cas
		responses := p.binary.ask(r.packet.binary())
		for i := range responses {
			responses[i].cas = min(responses[i].cas, 1)
		}
		return fmt.Sprint(responses)
	}
	// The request may be mn itself, so the end of the reply is marked by a miss.
	p.text.send(strings.ReplaceAll(r.text, "$CAS", fmt.Sprint(cas)) + "\r\nmg end k\r\n")
	var reply string
	for line := p.text.line(); line != "EN kend"; line = p.text.line() {
		reply += line + "\n"
	}
	return describe(reply, itemCAS)
}

// firstChosenCAS is above every CAS value that a server issues during the test.
const firstChosenCAS = 1 << 40

var (
	casValue   = regexp.MustCompile(`(?m)(^VALUE \S+ \d+ \d+ | c| cas=)(\d+)`)
	lifetime   = regexp.MustCompile(`( t| exp=)(\d+)`)
	incidental = regexp.MustCompile(`( l| la=| size=| cls=)\d+`)
)

// describe replaces the numbers in which two servers must differ with what they have to agree on.
func describe(reply string, formerCAS int64) string {
	reply = incidental.ReplaceAllString(reply, "$1")
	reply = casValue.ReplaceAllStringFunc(reply, func(text string) string {
		match := casValue.FindStringSubmatch(text)
		cas := number(match[2])
		switch {
		case cas == 0, cas >= firstChosenCAS:
			return text
		case cas == formerCAS:
			return match[1] + "same"
		}
		return match[1] + "new"
	})
	return lifetime.ReplaceAllStringFunc(reply, func(text string) string {
		match := lifetime.FindStringSubmatch(text)
		seconds := number(match[2])
		if seconds > math.MaxInt32 { // memcached wraps a time that has passed
			seconds = 0
		}
		return fmt.Sprintf("%s%dk", match[1], (seconds+2500)/10_000*10)
	})
}

// generator draws requests. It keeps most counters six digits long, so that their items stay comparable.
type generator struct {
	*rand.Rand
	old     bool // the peer is older than 1.6.45
	key     string
	counter bool
}

func (g *generator) request() request {
	g.chooseKey()
	draw := []func() request{g.text, g.meta, g.meta, g.meta, g.binary}[g.IntN(5)]
	r := draw()
	r.key = g.key
	return r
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
		return request{text: g.pick("incr ", "decr ") + g.key + " " + g.pick("0", "7", "-1", "x") + noreply}
	case 5:
		return request{text: "touch " + g.key + " " + g.pick(g.exptime(), "-1", "x") + noreply}
	case 6:
		return request{text: "delete " + g.key + g.pick("", " 0") + noreply}
	case 7:
		return request{text: g.pick("nonsense", "GET a", "gat x a", "verbosity 0",
			"stats nonsense", "slabs reassign 1 1", "flush_all x", "flush_all"+noreply)}
	}
	if !g.old {
		return request{text: "me " + g.key}
	}
	// Cairn answers these as the older releases do.
	return request{text: g.pick(" ", "incr "+g.key+" +9", "get", "incr a", "delete", "touch a", "set a", "delete "+g.key+" 1"+noreply, "get k"+strings.Repeat("k", 250))}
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
