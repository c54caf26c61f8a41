package endtoend

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"net/url"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/cespare/xxhash/v2"
)

// valueSizes lie on both sides of the sizes at which a store may treat values differently.
func valueSizes() []int { return []int{0, 1, 100, 511, 512, 1023, 1024, 4000, 70000, 1 << 20} }

// farExpiry is the Unix time of the year 2100.
const farExpiry = 4102444800

// itemSummary is all that a client can learn of an item, with a checksum for its value.
type itemSummary struct {
	Size   int
	CRC    uint32
	Flags  uint32 `json:",omitempty"`
	Expiry int64  `json:",omitempty"` // in Unix milliseconds
	CAS    uint64 `json:",omitempty"` // 0 if it is yet to be issued
}

func summarize(value string) itemSummary {
	return itemSummary{Size: len(value), CRC: crc32.ChecksumIEEE([]byte(value))}
}

func (it itemSummary) appended(suffix string) itemSummary {
	it.Size += len(suffix)
	it.CRC = crc32.Update(it.CRC, crc32.IEEETable, []byte(suffix))
	it.CAS = 0
	return it
}

// inventory is what a store must hold. It follows from the requests that were
// acknowledged, and not from what the store later says.
type inventory struct {
	Items   map[string]itemSummary // by percent-encoded key, since JSON cannot hold any bytes
	LastCAS uint64                 // the highest that a client has seen
}

// valueFor compresses well, and yet differs from key to key and along its length.
func valueFor(key string, size int) string {
	const block = 128 << 10
	var value strings.Builder
	for value.Len() < size {
		unit := fmt.Sprintf("%d %s\r\n\x00\xff", value.Len(), key)
		value.WriteString(strings.Repeat(unit, 1+min(size, block)/len(unit)))
	}
	return value.String()[:size]
}

func metaKey(key string) string { return base64.StdEncoding.EncodeToString([]byte(key)) }

// write sends an ms, and expects a CAS value beyond all earlier ones.
func (v *inventory) write(c *client, key, value, flags string, it itemSummary) {
	c.t.Helper()
	c.send(fmt.Sprintf("ms %s %d b c %s\r\n%s\r\n", metaKey(key), len(value), flags, value))
	reply := c.line()
	if _, err := fmt.Sscanf(reply, "HD c%d", &it.CAS); err != nil || it.CAS <= v.LastCAS {
		c.t.Fatalf("a write of %q gave %q, want a CAS value beyond %d", key, reply, v.LastCAS)
	}
	v.Items[url.QueryEscape(key)], v.LastCAS = it, it.CAS
}

func (v *inventory) item(key string) itemSummary { return v.Items[url.QueryEscape(key)] }

// set replaces an item only if it has the CAS value that it should.
func (v *inventory) set(c *client, key, value string, flags uint32, expiry int64) {
	c.t.Helper()
	it := summarize(value)
	it.Flags, it.Expiry = flags, expiry*1000
	request := fmt.Sprintf("F%d T%d", flags, expiry)
	if old := v.item(key); old.CAS != 0 {
		request += fmt.Sprint(" C", old.CAS)
	}
	v.write(c, key, value, request, it)
}

func (v *inventory) append(c *client, key, suffix string) {
	c.t.Helper()
	v.write(c, key, suffix, "MA", v.item(key).appended(suffix))
}

func (v *inventory) touch(c *client, key string, expiry int64) {
	c.t.Helper()
	c.do(fmt.Sprintf("touch %s %d\r\n", key, expiry), "TOUCHED")
	it := v.item(key)
	it.Expiry = expiry * 1000
	v.Items[url.QueryEscape(key)] = it
}

func (v *inventory) delete(c *client, key string) {
	c.t.Helper()
	c.do("md "+metaKey(key)+" b\r\n", "HD")
	delete(v.Items, url.QueryEscape(key))
}

// setEverySize stores the keys "<prefix>:<size>", some with flags and some with an expiry.
func (v *inventory) setEverySize(c *client, prefix string, largest int) {
	c.t.Helper()
	for i, size := range valueSizes() {
		if key := fmt.Sprint(prefix, ":", size); size <= largest {
			v.set(c, key, valueFor(key, size), uint32(i%3)*0x7fffffff, int64(i%2)*(farExpiry+int64(i)))
		}
	}
}

// expectServed compares every item on a server, and learns the CAS values that were yet to be issued.
func (v *inventory) expectServed(c *client) {
	c.t.Helper()
	got, last := c.summaries(), v.LastCAS
	for key, want := range v.Items {
		if cas := got[key].CAS; want.CAS == 0 {
			if cas <= last {
				c.t.Errorf("%.60s has the CAS value %d, want one beyond %d", key, cas, last)
			}
			want.CAS, v.LastCAS = cas, max(v.LastCAS, cas)
			v.Items[key] = want
		}
	}
	expectSameItems(c.t, "the server", got, v.Items)
}

// expectDumped compares every item in a dump, which has no CAS values.
func expectDumped(t testing.TB, dir string, items map[string]itemSummary, source ...string) {
	t.Helper()
	dump := command(t, dir, binary, append([]string{"dump"}, source...)...)
	expectSameItems(t, "the dump", readDump(t, dump), withoutCAS(items))
}

func withoutCAS(items map[string]itemSummary) map[string]itemSummary {
	bare := map[string]itemSummary{}
	for key, it := range items {
		it.CAS = 0
		bare[key] = it
	}
	return bare
}

func expectSameItems(t testing.TB, where string, got, want map[string]itemSummary) {
	t.Helper()
	for _, key := range slices.Sorted(maps.Keys(want)) {
		if it, ok := got[key]; !ok {
			t.Fatalf("%s lacks %s", where, key)
		} else if it != want[key] {
			t.Fatalf("%s has %s as %+v, want %+v", where, key, it, want[key])
		}
	}
	for key := range got {
		if _, ok := want[key]; !ok {
			t.Fatalf("%s has %s, which should not exist", where, key)
		}
	}
}

// summaries lists every item, and then reads each by its key.
func (c *client) summaries() map[string]itemSummary {
	c.t.Helper()
	expiries := map[string]int64{}
	c.send("lru_crawler metadump all\r\n")
	for line := c.line(); line != "END"; line = c.line() {
		var key string
		var expiry int64
		if _, err := fmt.Sscanf(line, "key=%s exp=%d", &key, &expiry); err != nil {
			c.t.Fatalf("the listing has %q", line)
		}
		key, err := url.QueryUnescape(key)
		must(c.t, err)
		expiries[key] = max(expiry, 0) * 1000
	}
	items := map[string]itemSummary{}
	buffer := make([]byte, 64<<10)
	for key, expiry := range expiries {
		c.send("mg " + metaKey(key) + " b v f c\r\n")
		it, reply := itemSummary{Expiry: expiry}, c.line()
		if _, err := fmt.Sscanf(reply, "VA %d f%d c%d", &it.Size, &it.Flags, &it.CAS); err != nil {
			c.t.Fatalf("%q is listed, and a read of it gave %q", key, reply)
		}
		sum := crc32.NewIEEE()
		_, err := io.CopyBuffer(sum, io.LimitReader(c.Reader, int64(it.Size)), buffer)
		must(c.t, err)
		c.line() // the value's line end
		it.CRC = sum.Sum32()
		items[url.QueryEscape(key)] = it
	}
	return items
}

// readDump runs a cairn dump that must succeed. It follows docs/operations.md, and shares no code with the binary.
func readDump(t testing.TB, cmd *exec.Cmd) map[string]itemSummary {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	items := map[string]itemSummary{}
	var last []byte
	lines := bufio.NewScanner(out)
	lines.Buffer(nil, 4*mib)
	for lines.Scan() {
		last = append(last[:0], lines.Bytes()[:min(40, len(lines.Bytes()))]...)
		if fields := bytes.Split(lines.Bytes(), []byte(" ")); len(fields) == 5 {
			it := summarizeField(t, fields[3])
			_, err := fmt.Sscan(string(fields[1])+" "+string(fields[2]), &it.Flags, &it.Expiry)
			must(t, err)
			items[url.QueryEscape(decodeField(t, string(fields[0])))] = it
		}
	}
	must(t, lines.Err())
	if err := cmd.Wait(); err != nil || stderr.Len() > 0 || string(last) != fmt.Sprint("end ", len(items)) {
		t.Fatalf("a dump of %d items ends with %q, and gave %v and %q", len(items), last, err, &stderr)
	}
	return items
}

func decodeField(t testing.TB, field string) string {
	if encoded, ok := strings.CutPrefix(field, ":"); ok {
		p, err := base64.StdEncoding.DecodeString(encoded)
		must(t, err)
		return string(p)
	}
	text, err := url.PathUnescape(field[1:])
	must(t, err)
	return text
}

// fieldSummaries has the summary of each value that has been decoded, by the hash of its field.
// The fixtures share their large values, and decoding is slow with the race detector.
var fieldSummaries sync.Map

func summarizeField(t testing.TB, field []byte) itemSummary {
	hash := xxhash.Sum64(field)
	if known, ok := fieldSummaries.Load(hash); ok {
		return known.(itemSummary)
	}
	it := summarize(decodeField(t, string(field)))
	fieldSummaries.Store(hash, it)
	return it
}
