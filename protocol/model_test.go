package protocol_test

import (
	"cmp"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/big"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// TestMain seeds rapid, so that a run is repeatable. -rapid.seed overrides it.
func TestMain(m *testing.M) {
	for name, value := range map[string]string{"rapid.seed": "20261220", "rapid.checks": "60", "rapid.steps": "150", "rapid.nofailfile": "true"} {
		if err := flag.Set(name, value); err != nil {
			panic(err)
		}
	}
	os.Exit(m.Run())
}

// TestModel compares a server with a map, through a socket. The hot tier holds
// about eight of the twenty keys, and no value above 100 bytes. The large values
// are moved meanwhile.
func TestModel(t *testing.T) {
	t.Parallel()
	var hits, evictions uint64
	moves := collector{turns: make(chan struct{}, 1)}
	rapid.Check(t, func(t *rapid.T) {
		m := &model{items: map[string]*modelItem{}, issued: map[uint64]bool{}}
		m.rig = newRig(t, moves.attach, func(r *rig) { r.options.HotMemory, r.config.MaxItemSize = 512, modelMaxSize })
		m.client = m.rig.dial()
		actions := 0
		t.Repeat(map[string]func(*rapid.T){
			"": func(*rapid.T) { // after each action
				actions++
				if actions%16 == 0 {
					moves.nudge()
				}
			},
			"store": m.store, "set": m.set, "set several": m.setSeveral, "get": m.get, "gat": m.gat,
			"count": m.count, "touch": m.touch, "delete": m.delete,
			"rget": m.rangeGet, "range change": m.rangeChange, "rcount": m.rangeCount, "rdrain": m.drain, "disturb": m.disturb,
		})
		m.compare(t, m.client.items("rget 1 1 0 \x01\r\n"), m.keys())
		m.client.awaitCount()
		stats := m.client.stats("")
		if want := strconv.Itoa(len(m.keys())); stats["curr_items"] != want {
			t.Fatalf("curr_items is %s, want %s", stats["curr_items"], want)
		}
		hits += m.client.number(stats["hot_hits"])
		evictions += m.client.number(stats["hot_evictions"])
	})
	if hits < 100 || evictions < 100 {
		t.Errorf("the hot tier was hardly tried: %d hits and %d evictions", hits, evictions)
	}
	moves.expectMoves(t)
}

const modelMaxSize = 1200

type modelItem struct {
	value  string
	flags  uint32
	expiry int64  // Unix milliseconds, 0 for none
	cas    uint64 // 0 until the server has shown it
}

type model struct {
	rig     *rig
	client  *client
	items   map[string]*modelItem
	flushAt int64
	issued  map[uint64]bool
}

var (
	anyKey = rapid.Custom(func(t *rapid.T) string {
		return rapid.SampledFrom([]string{"a", "b", "c", "\xff"}).Draw(t, "head") +
			rapid.SampledFrom([]string{"", "\x01", "0", "00", "\xff"}).Draw(t, "tail")
	})
	anyValue = rapid.OneOf(
		rapid.Map(rapid.Uint64(), func(n uint64) string { return strconv.FormatUint(n, 10) }),
		rapid.SampledFrom([]string{"", "7", "x", "\r\nEND\r\n", strings.Repeat("v", 150), strings.Repeat("w", modelMaxSize)}),
		rapid.Custom(func(t *rapid.T) string { // about the size from which a value stays in the log
			return fmt.Sprintf("%0*d", rapid.SampledFrom([]int{511, 512, 600}).Draw(t, "size"), rapid.Uint32().Draw(t, "number"))
		}),
	)
	anyExptime = rapid.SampledFrom([]int64{0, 0, 0, 0, 2, 5, 60, -1, epoch + 8, epoch - 1})
)

func (m *model) now() int64 { return m.rig.millis.Load() }

func (m *model) expiry(exptime int64) int64 {
	if exptime > 0 && exptime <= 30*24*3600 {
		return m.now() + exptime*1000
	}
	return exptime * 1000
}

// keys drops what has expired or been flushed, and returns the rest in order.
func (m *model) keys() []string {
	if m.flushAt != 0 && m.flushAt <= m.now() {
		clear(m.items)
		m.flushAt = 0
	}
	maps.DeleteFunc(m.items, func(_ string, it *modelItem) bool { return it.expiry != 0 && it.expiry <= m.now() })
	return slices.Sorted(maps.Keys(m.items))
}

func (m *model) lookup(key string) *modelItem {
	m.keys()
	return m.items[key]
}

// compare checks a reply against the items under keys.
func (m *model) compare(t *rapid.T, got []item, keys []string) {
	if len(got) != len(keys) {
		t.Fatalf("got %+v, want the keys %q", got, keys)
	}
	for i, key := range keys {
		if want := m.items[key]; got[i].key != key || got[i].value != want.value || got[i].flags != want.flags {
			t.Fatalf("got %+v, want %q = %+v", got[i], key, want)
		}
	}
}

// seeCAS checks that an item keeps its CAS value, and that no other had it.
func (m *model) seeCAS(t *rapid.T, it *modelItem, cas uint64) {
	if cas == 0 || it.cas != cas && (it.cas != 0 || m.issued[cas]) {
		t.Fatalf("%+v was shown with CAS %d", it, cas)
	}
	it.cas, m.issued[cas] = cas, true
}

func (it *modelItem) number() (uint64, bool) {
	n, err := strconv.ParseUint(strings.TrimSpace(it.value), 10, 64)
	return n, err == nil
}

// change applies one of the operations that the single-key and range commands
// share, and reports whether it could.
func (it *modelItem) change(op, value string, delta uint64) bool {
	n, isCounter := it.number()
	switch {
	case op == "append" && len(it.value)+len(value) <= modelMaxSize:
		it.value += value
	case op == "prepend" && len(it.value)+len(value) <= modelMaxSize:
		it.value = value + it.value
	case op == "incr" && isCounter:
		it.value = strconv.FormatUint(n+delta, 10)
	case op == "decr" && isCounter:
		it.value = strconv.FormatUint(n-min(n, delta), 10)
	default:
		return false
	}
	it.cas = 0
	return true
}

func (m *model) set(t *rapid.T) { m.storeAs(t, "set") }

func (m *model) setSeveral(t *rapid.T) {
	for range 4 {
		m.set(t)
	}
}

func (m *model) store(t *rapid.T) {
	m.storeAs(t, rapid.SampledFrom([]string{"add", "replace", "append", "prepend", "cas"}).Draw(t, "op"))
}

func (m *model) storeAs(t *rapid.T, op string) {
	key, value := anyKey.Draw(t, "key"), anyValue.Draw(t, "value")
	flags, exptime := rapid.Uint32().Draw(t, "flags"), anyExptime.Draw(t, "exptime")
	old := m.lookup(key)
	request := fmt.Sprintf("%s %s %d %d %d", op, key, flags, exptime, len(value))
	matches := old != nil && old.cas != 0 && rapid.Bool().Draw(t, "right CAS")
	if op == "cas" && matches {
		request += fmt.Sprint(" ", old.cas)
	} else if op == "cas" {
		request += fmt.Sprint(" ", uint64(math.MaxUint64))
	}
	reply := "STORED"
	switch {
	case op == "cas" && old == nil:
		reply = "NOT_FOUND"
	case op == "cas" && !matches:
		reply = "EXISTS"
	case op != "set" && (op == "add") != (old == nil):
		reply = "NOT_STORED"
	case op == "append" || op == "prepend":
		if !old.change(op, value, 0) {
			reply = "SERVER_ERROR object too large for cache"
		}
	default:
		m.items[key] = &modelItem{value: value, flags: flags, expiry: m.expiry(exptime)}
	}
	// A quiet write is still uncommitted when the next request meets it.
	if rapid.Bool().Draw(t, "noreply") {
		m.client.do(request+" noreply\r\n"+value+"\r\n", "")
	} else {
		m.client.do(request+"\r\n"+value+"\r\n", reply+"\r\n")
	}
}

func (m *model) fetch(t *rapid.T, command string) (found []string) {
	keys := rapid.SliceOfNDistinct(anyKey, 1, 6, rapid.ID).Draw(t, "keys")
	got := m.client.items(command + " " + strings.Join(keys, " ") + "\r\n")
	found = slices.DeleteFunc(keys, func(key string) bool { return m.lookup(key) == nil })
	m.compare(t, got, found)
	for _, it := range got {
		m.seeCAS(t, m.items[it.key], it.cas)
	}
	return found
}

func (m *model) get(t *rapid.T) { m.fetch(t, "gets") }

func (m *model) gat(t *rapid.T) {
	exptime := anyExptime.Draw(t, "exptime")
	for _, key := range m.fetch(t, fmt.Sprint("gats ", exptime)) {
		m.items[key].expiry = m.expiry(exptime)
	}
}

func (m *model) count(t *rapid.T) {
	op := rapid.SampledFrom([]string{"incr", "decr"}).Draw(t, "op")
	key, delta := anyKey.Draw(t, "key"), rapid.Uint64().Draw(t, "delta")
	reply := "CLIENT_ERROR cannot increment or decrement non-numeric value"
	if it := m.lookup(key); it == nil {
		reply = "NOT_FOUND"
	} else if it.change(op, "", delta) {
		reply = it.value
	}
	m.client.do(fmt.Sprintf("%s %s %d\r\n", op, key, delta), reply+"\r\n")
}

func (m *model) touch(t *rapid.T) {
	key, exptime := anyKey.Draw(t, "key"), anyExptime.Draw(t, "exptime")
	reply := "NOT_FOUND\r\n"
	if it := m.lookup(key); it != nil {
		it.expiry, reply = m.expiry(exptime), "TOUCHED\r\n"
	}
	m.client.do(fmt.Sprintf("touch %s %d\r\n", key, exptime), reply)
}

func (m *model) delete(t *rapid.T) {
	key := anyKey.Draw(t, "key")
	reply := "NOT_FOUND\r\n"
	if m.lookup(key) != nil {
		reply = "DELETED\r\n"
	}
	delete(m.items, key)
	m.client.do("delete "+key+"\r\n", reply)
}

type modelRange struct {
	start, end         string
	withStart, withEnd int
	limit              int
	keys               []string
}

func (m *model) drawRange(t *rapid.T) modelRange {
	r := modelRange{
		start: anyKey.Draw(t, "start"), end: rapid.OneOf(anyKey, rapid.Just("")).Draw(t, "end"),
		withStart: rapid.IntRange(0, 1).Draw(t, "si"), withEnd: rapid.IntRange(0, 1).Draw(t, "ei"),
		limit: rapid.IntRange(0, 5).Draw(t, "max"),
	}
	for _, key := range m.keys() {
		if (key > r.start || key == r.start && r.withStart == 1) && (r.end == "" || key < r.end || key == r.end && r.withEnd == 1) {
			r.keys = append(r.keys, key)
		}
	}
	return r
}

func (r modelRange) request(name, own string) string {
	return fmt.Sprintf("%s %d %d %d %s %s %s\r\n", name, r.withStart, r.withEnd, r.limit, own, r.start, r.end)
}

func (m *model) rangeGet(t *rapid.T) {
	r := m.drawRange(t)
	request := r.request("rget", "")
	if r.end != "" && rapid.Bool().Draw(t, "memcachedb's form") {
		request = fmt.Sprintf("rget %s %s %d %d %d\r\n", r.start, r.end, 1-r.withStart, 1-r.withEnd, r.limit)
	} else if rapid.Bool().Draw(t, "backwards") {
		request = r.request("rrget", "")
		slices.Reverse(r.keys)
	}
	if r.limit > 0 && r.limit < len(r.keys) {
		r.keys = r.keys[:r.limit]
	}
	m.compare(t, m.client.items(request), r.keys)
}

func (m *model) rangeChange(t *rapid.T) {
	op := rapid.SampledFrom([]string{"set", "append", "prepend", "incr", "decr", "delete", "reset", "touch"}).Draw(t, "op")
	r, value, delta := m.drawRange(t), anyValue.Draw(t, "value"), rapid.Uint64().Draw(t, "delta")
	flags, exptime := rapid.Uint32().Draw(t, "flags"), anyExptime.Draw(t, "exptime")
	var request string
	switch op {
	case "set":
		request = r.request("rset", fmt.Sprint(flags, exptime, len(value))) + value + "\r\n"
	case "append", "prepend":
		request = r.request("r"+op, fmt.Sprint(len(value))) + value + "\r\n"
	case "delete", "reset":
		request = r.request("r"+op, "")
	case "touch":
		request = r.request("rtouch", fmt.Sprint(exptime))
	default:
		request = r.request("r"+op, fmt.Sprint(delta))
	}
	got := m.client.items(request)

	changed := 0
	for _, key := range r.keys {
		if changed == r.limit && r.limit > 0 {
			break
		}
		it := m.items[key]
		old, isCounter := it.number()
		switch {
		case op == "touch":
			it.expiry = m.expiry(exptime)
		case op == "reset" && isCounter:
			it.value, it.cas = "0", 0
		case op == "set":
			*it = modelItem{value: value, flags: flags, expiry: m.expiry(exptime)}
		case op == "delete":
			delete(m.items, key)
		case !it.change(op, value, delta):
			continue
		}
		want := item{key: key, flags: it.flags}
		switch op {
		case "incr", "decr":
			want.value = it.value
		case "reset":
			want.value = fmt.Sprint(old)
		}
		if changed == len(got) {
			t.Fatalf("%q listed %+v, without %+v", request, got, want)
		}
		if want.cas = got[changed].cas; got[changed] != want {
			t.Fatalf("%q listed %+v, want %+v", request, got[changed], want)
		}
		m.seeCAS(t, it, want.cas)
		changed++
	}
	if changed != len(got) {
		t.Fatalf("%q listed %+v, want only %d", request, got, changed)
	}
}

func (m *model) rangeCount(t *rapid.T) {
	r := m.drawRange(t)
	if r.limit > 0 && r.limit < len(r.keys) {
		r.keys = r.keys[:r.limit]
	}
	bytes, counters, sum := 0, 0, new(big.Int)
	for _, key := range r.keys {
		bytes += len(m.items[key].value)
		if n, ok := m.items[key].number(); ok {
			counters, sum = counters+1, sum.Add(sum, new(big.Int).SetUint64(n))
		}
	}
	m.client.do(r.request("rcount", ""), fmt.Sprintf("COUNT %d %d %d %d\r\n", len(r.keys), bytes, counters, sum))
}

func (m *model) drain(t *rapid.T) {
	prefixes := rapid.SampledFrom([]string{"a", "b", "b0", "c", "\xff"})
	prefix, into := prefixes.Draw(t, "prefix"), prefixes.Draw(t, "into")
	request := fmt.Sprintf("rdrain %s %s\r\n", prefix, into)
	if strings.HasPrefix(prefix, into) || strings.HasPrefix(into, prefix) {
		m.client.do(request, "CLIENT_ERROR the prefixes overlap: neither may begin with the other\r\n")
		return
	}
	changed, skipped := 0, 0
	for _, key := range m.keys() {
		rest, under := strings.CutPrefix(key, prefix)
		source := m.items[key]
		n, isCounter := source.number()
		if !under || isCounter && n == 0 {
			continue
		}
		total := cmp.Or(m.items[into+rest], &modelItem{value: "0", flags: source.flags})
		if had, ok := total.number(); !isCounter || !ok || had > math.MaxUint64-n {
			skipped++
			continue
		}
		total.change("incr", "", n)
		source.value, source.cas, m.items[into+rest] = "0", 0, total
		changed++
	}
	m.client.do(request, fmt.Sprintf("DRAINED %d %d\r\n", changed, skipped))
}

// disturb lets time pass, flushes or restarts.
func (m *model) disturb(t *rapid.T) {
	m.client.do("version\r\n", "VERSION 1.6.18\r\n") // so that quiet writes have run
	switch rapid.SampledFrom([]string{"wait", "wait", "wait", "flush", "restart", "restart"}).Draw(t, "event") {
	case "wait":
		m.rig.advance(time.Duration(rapid.IntRange(1, 6).Draw(t, "half seconds")) * 500 * time.Millisecond)
	case "flush":
		delay := rapid.SampledFrom([]int64{0, 1, 4}).Draw(t, "delay")
		m.client.do(fmt.Sprintf("flush_all %d\r\n", delay), "OK\r\n")
		m.keys()
		m.flushAt = m.now() + delay*1000
	case "restart":
		m.rig.restart()
		m.client = m.rig.dial()
	}
}
