package protocol_test

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"
)

var (
	tortureRounds = flag.Int("torture.rounds", 4, "how many histories to check")
	tortureSeed   = flag.Uint64("torture.seed", 1, "seed of the histories")
)

const linearKeys = 3

// call is a command in any dialect. cas is a version that its client was shown.
type call struct {
	op    string
	key   int
	value string
	cas   uint64
}

// answer is what came of a call, in the same form for every dialect.
type answer struct {
	ok     bool
	value  string // of get and incr
	cas    uint64 // 0 if the dialect does not show it
	listed [linearKeys]string
}

// cell is one key. A value is never empty, and cas is 0 until it has been shown.
type cell struct {
	value string
	cas   uint64
}

func (c cell) plusOne() (cell, bool) {
	n, err := strconv.ParseUint(c.value, 10, 64)
	return cell{value: strconv.FormatUint(n+1, 10)}, err == nil
}

func stepCell(c cell, in call, out answer) (cell, bool) {
	next, ok := c, c.value != ""
	switch in.op {
	case "set":
		next, ok = cell{value: in.value}, true
	case "add":
		next, ok = cell{value: in.value}, !ok
	case "cas":
		next, ok = cell{value: in.value}, ok && c.cas == in.cas
	case "append":
		next = cell{value: c.value + in.value}
	case "incr":
		next, ok = c.plusOne()
	case "delete":
		next = cell{}
	}
	if !ok || !out.ok {
		return c, ok == out.ok
	}
	if (in.op == "get" || in.op == "incr") && out.value != next.value || out.cas != 0 && next.cas != 0 && out.cas != next.cas {
		return c, false
	}
	next.cas = max(next.cas, out.cas)
	return next, true
}

func step(cells [linearKeys]cell, in call, out answer) ([linearKeys]cell, bool) {
	if in.op[0] != 'r' {
		var ok bool
		cells[in.key], ok = stepCell(cells[in.key], in, out)
		return cells, ok
	}
	var listed [linearKeys]string
	for i, c := range cells {
		switch next, counts := c.plusOne(); {
		case c.value == "":
		case in.op == "rget":
			listed[i] = c.value
		case in.op == "rset":
			cells[i], listed[i] = cell{value: in.value}, "changed"
		case in.op == "rdelete":
			cells[i], listed[i] = cell{}, "changed"
		case counts:
			cells[i], listed[i] = next, next.value
		}
	}
	return cells, listed == out.listed
}

// speaker makes calls in one dialect, on the keys under prefix.
type speaker struct {
	*client
	dialect, prefix string
}

func (s speaker) perform(in call) (out answer) {
	key := s.prefix + strconv.Itoa(in.key)
	switch {
	case in.op[0] == 'r':
		return s.performRange(in)
	case s.dialect == "binary", s.dialect == "draft":
		return s.performBinary(in, key)
	case s.dialect == "meta":
		data := fmt.Sprintf("ms %s %d c %%s\r\n%s", key, len(in.value), in.value)
		s.send(map[string]string{
			"get": "mg " + key + " v c", "incr": "ma " + key + " v c", "delete": "md " + key,
			"set": fmt.Sprintf(data, "MS"), "add": fmt.Sprintf(data, "ME"), "append": fmt.Sprintf(data, "MA"), "cas": fmt.Sprintf(data, fmt.Sprint("C", in.cas)),
		}[in.op] + "\r\n")
		code, rest, _ := strings.Cut(s.line(), " ")
		if _, cas, found := strings.Cut(rest, "c"); found && (code == "HD" || code == "VA") {
			out.cas = s.number(cas)
		}
		if out.ok = code == "HD" || code == "VA"; code == "VA" {
			out.value = s.line()
		}
	case in.op == "get":
		for _, it := range s.items("gets " + key + "\r\n") {
			out = answer{ok: true, value: it.value, cas: it.cas}
		}
	default:
		request := fmt.Sprintf("%s %s 0 0 %d\r\n%s", in.op, key, len(in.value), in.value)
		if other, ok := map[string]string{
			"incr": "incr " + key + " 1", "delete": "delete " + key, "cas": strings.Replace(request, "\r\n", fmt.Sprint(" ", in.cas, "\r\n"), 1),
		}[in.op]; ok {
			request = other
		}
		s.send(request + "\r\n")
		out.value = s.line()
		out.ok = out.value == "STORED" || out.value == "DELETED" || out.value[0] <= '9'
	}
	return out
}

func (s speaker) performBinary(in call, key string) answer {
	p := map[string]pkt{
		"get": {op: 0x00}, "delete": {op: 0x04}, "incr": {op: 0x05, extras: counting(1, 0, math.MaxUint32)}, "append": {op: 0x0e, value: in.value},
		"set": {op: 0x01, extras: u64(0), value: in.value}, "add": {op: 0x02, extras: u64(0), value: in.value},
		"cas": {op: 0x01, extras: u64(0), value: in.value, cas: in.cas},
	}[in.op]
	p.key = key
	if s.dialect == "binary" {
		s.send(p.binary())
		p = s.packet()
	} else {
		if p.op == 0x01 {
			p.extras += u64(p.cas)
		}
		s.send(p.draft())
		head := s.read(16)
		body := s.read(int(head[10])<<8 | int(head[11]))
		p = pkt{status: uint16(head[3]), extras: body[:head[4]], value: body[head[4]:]}
		if len(p.extras) > 0 {
			p.cas = number64(p.extras[len(p.extras)-8:])
		}
	}
	if in.op == "incr" && p.status == 0 {
		p.value = fmt.Sprint(number64(p.value))
	}
	return answer{ok: p.status == 0, value: p.value, cas: p.cas}
}

func number64(bytes string) (n uint64) {
	for _, b := range []byte(bytes) {
		n = n<<8 | uint64(b)
	}
	return n
}

func (s speaker) performRange(in call) (out answer) {
	var items []item
	start, end := s.prefix, s.prefix+"9"
	if s.dialect == "binary" {
		op := map[string]pkt{"rget": {op: 0x30}, "rset": {op: 0x31, extras: u64(0), value: in.value}, "rdelete": {op: 0x37}, "rincr": {op: 0x39, extras: counting(1, 0, 0)}}[in.op]
		s.send(rangeRequest(op.op, start, end, 3, 0, op.extras, op.value))
		for p := s.packet(); p.key != ""; p = s.packet() {
			if in.op == "rincr" {
				p.value = fmt.Sprint(number64(p.value))
			}
			items = append(items, item{key: p.key, value: p.value})
		}
	} else {
		own := map[string]string{"rset": fmt.Sprint("0 0 ", len(in.value)), "rincr": "1"}[in.op]
		data := map[string]string{"rset": in.value + "\r\n"}[in.op]
		items = s.items(fmt.Sprintf("%s 1 1 0 %s %s %s\r\n%s", in.op, own, start, end, data))
	}
	for _, it := range items {
		if it.value == "" {
			it.value = "changed"
		}
		out.listed[it.key[len(it.key)-1]-'0'] = it.value
	}
	return out
}

// TestLinearizable has a client in each dialect work on the same three keys,
// while another keeps pushing them out of the hot tier, and their large values are moved.
func TestLinearizable(t *testing.T) {
	t.Parallel()
	model := porcupine.Model{
		Init: func() any { return [linearKeys]cell{} },
		Step: func(state, in, out any) (bool, any) {
			next, ok := step(state.([linearKeys]cell), in.(call), out.(answer))
			return ok, next
		},
	}
	var moves collector
	for round := range *tortureRounds {
		t.Run(strconv.Itoa(round), func(t *testing.T) {
			r := newRig(t, moves.attach, func(r *rig) {
				r.options.HotMemory, r.options.NoSync = 512, round%2 == 1
				r.onDisk = true // so that calls overlap while they wait
			})
			if !porcupine.CheckOperations(model, record(t, r, *tortureSeed<<20+uint64(round))) {
				t.Error("the history is not linearizable")
			}
		})
	}
	moves.expectMoves(t)
}

func record(t *testing.T, r *rig, seed uint64) (history []porcupine.Operation) {
	var clock atomic.Int64
	var mu sync.Mutex
	work := []func(*client){func(c *client) {
		for i := range 300 {
			c.do(setRequest(fmt.Sprint("other", i%9), "v"), "STORED\r\n")
		}
	}}
	for id, dialect := range []string{"text", "meta", "binary", "draft"} {
		ops := strings.Fields("get get get get set add cas cas incr incr delete append rget rincr rset rdelete")
		draft := r.dialOn("draft tcp4")
		work = append(work, func(c *client) {
			if dialect == "draft" {
				draft.t, c, ops = c.t, draft, ops[:11]
			}
			random := rand.New(rand.NewPCG(seed, uint64(id)))
			shown := [linearKeys]uint64{math.MaxUint64, math.MaxUint64, math.MaxUint64}
			for range 200 {
				in := call{op: ops[random.IntN(len(ops))], key: random.IntN(linearKeys), value: fmt.Sprint(1 + random.IntN(99))}
				if in.cas = shown[in.key]; random.IntN(2) == 0 {
					in.value = strings.Repeat("0", 512) + in.value // large, and still a number
				}
				operation := porcupine.Operation{ClientId: id, Input: in, Call: clock.Add(1)}
				out := speaker{c, dialect, "key"}.perform(in)
				if operation.Output, operation.Return = out, clock.Add(1); out.ok && out.cas != 0 {
					shown[in.key] = out.cas
				}
				mu.Lock()
				history = append(history, operation)
				mu.Unlock()
			}
		})
	}
	together(t, r, work...)
	return history
}
