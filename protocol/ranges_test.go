package protocol_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// rangeRequest counts the end key in the extras length where it fits.
func rangeRequest(op byte, start, end string, flags byte, limit uint32, own, value string) string {
	extras := string([]byte{0, byte(len(end)), 0, flags}) + u32(limit) + end + own
	request := []byte(pkt{op: op, extras: extras, key: start, value: value}.binary())
	if len(extras) > 255 {
		request[4] = byte(8 + len(own))
	}
	return string(request)
}

func TestTextAndBinaryRangesAgree(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("W", 250)
	keys := []string{"A", "F", "G", long, "X", "Z"}
	intervals := map[string][]string{
		"(,)": keys, "(,X)": keys[:4], "(,X]": keys[:5], "(F,)": keys[2:], "[F,)": keys[1:],
		"(F,X)": keys[2:4], "(F,X]": keys[2:5], "[F,X)": keys[1:4], "[F,X]": keys[1:5],
		"[F," + long + "]": keys[1:4], "[G,G]": keys[2:3], "[G,G)": nil, "[X,F]": nil,
	}
	commands := []struct {
		name, args, data string
		op               byte
		own              string
		listed, after    string // each item's value in the text reply, and afterwards
	}{
		{name: "rget", op: 0x30, listed: "10", after: "10"},
		{name: "rset", args: "0 0 1", data: "x", op: 0x31, own: u64(0), after: "x"},
		{name: "rappend", args: "1", data: "x", op: 0x33, after: "10x"},
		{name: "rprepend", args: "1", data: "x", op: 0x35, after: "x10"},
		{name: "rdelete", op: 0x37},
		{name: "rincr", args: "3", op: 0x39, own: counting(3, 99, 99), listed: "13", after: "13"},
		{name: "rdecr", args: "3", op: 0x3b, own: counting(3, 99, 99), listed: "7", after: "7"},
	}
	for notation, all := range intervals {
		// Each has a store of its own, since a scan passes over every old version of a key.
		r := newRig(t, func(r *rig) { r.options.NoSync = true })
		text, binary := r.dial(), r.dial()
		start, end, _ := strings.Cut(notation[1:len(notation)-1], ",")
		si, ei := strings.Count(notation, "["), strings.Count(notation, "]")
		for _, cmd := range commands {
			for _, limit := range []int{0, 2} {
				want := all
				if limit > 0 {
					want = all[:min(limit, len(all))]
				}
				// Text has no empty start: the least key stands in for it.
				request := fmt.Sprintf("%s %d %d %d %s %s %s\r\n", cmd.name, si, ei, limit, cmd.args, start, end)
				if start == "" {
					request = fmt.Sprintf("%s 1 %d %d %s \x00 %s\r\n", cmd.name, ei, limit, cmd.args, end)
				}
				if cmd.data != "" {
					request += cmd.data + "\r\n"
				}
				viaBinary := func(op byte) (items []item) {
					responses := binary.ask(rangeRequest(op, start, end, byte(si|ei<<1), uint32(limit), cmd.own, cmd.data))
					return listedItems(t, responses, op != cmd.op)
				}
				forms := map[string]func() []item{
					"text":   func() []item { return text.items(request) },
					"binary": func() []item { return viaBinary(cmd.op) },
				}
				if cmd.op != 0x30 {
					forms["quiet"] = func() []item { return viaBinary(cmd.op + 1) }
				}
				for form, run := range forms {
					for _, key := range keys {
						r.put(key, "10")
					}
					var wantListed, wantLeft []item
					for _, key := range keys {
						if inside := slices.Contains(want, key); !inside {
							wantLeft = append(wantLeft, item{key: key, value: "10"})
							continue
						} else if cmd.after != "" {
							wantLeft = append(wantLeft, item{key: key, value: cmd.after})
						}
						if form != "quiet" {
							wantListed = append(wantListed, item{key: key, value: cmd.listed})
						}
					}
					listed := run()
					for i := range listed {
						listed[i].cas = 0
					}
					if left := text.items("rget 1 1 0 !\r\n"); !slices.Equal(listed, wantListed) || !slices.Equal(left, wantLeft) {
						t.Fatalf("%s %s %.20s, limit %d: listed %.5v and left %.5v", form, cmd.name, notation, limit, listed, left)
					}
				}
			}
		}
	}
}

// listedItems checks a series of responses, and turns it into what text would list.
func listedItems(t *testing.T, responses []pkt, quiet bool) (items []item) {
	t.Helper()
	for i, p := range responses {
		last := i == len(responses)-1
		if quiet || p.status != 0 || last != (p.key == "") || last != (p.cas == 0) || (p.extras != "") != (p.op == 0x30 && !last) {
			t.Fatalf("response %d of %v is wrong", i, responses)
		}
		for n := range uint64(20) {
			if p.value == u64(n) {
				p.value = fmt.Sprint(n)
			}
		}
		if !last {
			items = append(items, item{key: p.key, value: p.value})
		}
	}
	if len(responses) == 0 && !quiet {
		t.Fatal("the series has no end")
	}
	return items
}

func TestBinaryRangeSummaryAndLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) { r.config.RangeLimit = 10 })
	r.fill(3, "1")
	r.put("text", "x")
	c := r.dial()
	if got := c.ask(rangeRequest(0x3a, "", "", 0x80, 10, counting(1, 0, 0), "")); !slices.Equal(got, []pkt{{op: 0x3a, value: u64(3) + u64(1)}}) {
		t.Errorf("got %v", got)
	}
	want := []pkt{{op: 0x38, status: 4, value: "range limit exceeded: max must be 1 to 10"}}
	if got := c.ask(rangeRequest(0x38, "", "", 0, 0, "", "")); !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
}
