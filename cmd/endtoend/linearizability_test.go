package endtoend

import (
	"bufio"
	"fmt"
	"math"
	"math/rand/v2"
	"net"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

const (
	groupCounters = 4

	// A key takes 100 marks, so its value grows from well below the 512 bytes at which
	// values stay in the log to several times that.
	markPadding = 32
)

// counted is an increment or a read of one counter. An increment whose reply
// never came has the value 0.
type counted struct {
	key  int
	read bool
}

// history is what the clients of a group were told.
type history struct {
	clock, acknowledged atomic.Int64
	stop                atomic.Bool
	consistent          bool          // the reads of every site count
	pause               time.Duration // between a visitor's requests

	mu         sync.Mutex
	operations []porcupine.Operation
	versions   map[string]bool
	marks      map[string]string // by token: the reply to its append, or nothing
}

// visitor is a client that stays with one site, through its deaths.
type visitor struct {
	*history
	t      testing.TB
	site   *site
	id     int
	conn   net.Conn
	in     *bufio.Reader
	ledFor string // the term in which the site last said that it leads
}

func (v *visitor) line() string {
	line, _ := v.in.ReadString('\n') // a failure gives no line
	return strings.TrimSuffix(line, "\r\n")
}

func (v *visitor) send(format string, args ...any) {
	_, _ = fmt.Fprintf(v.conn, format, args...) // then no reply comes
}

func (v *visitor) run(random *rand.Rand) {
	for n := 0; !v.stop.Load(); time.Sleep(10 * time.Millisecond) {
		var err error
		if v.conn, err = net.Dial("tcp", *v.site.clients.Load()); err != nil {
			continue
		}
		_ = v.conn.SetDeadline(time.Now().Add(timeout))
		v.in, v.ledFor = bufio.NewReader(v.conn), ""
		for alive := v.read(0); alive && !v.stop.Load(); time.Sleep(v.pause) {
			switch key := random.IntN(groupCounters); random.IntN(3) {
			case 0:
				alive = v.read(key)
			case 1:
				alive = v.increment(key)
			default:
				n++
				alive = v.mark(fmt.Sprintf("%d.%d", v.id, n), fmt.Sprintf("marks.%d.%d", v.id, n/100))
			}
		}
		_ = v.conn.Close()
	}
}

func refused(reply string) bool {
	return strings.Contains(reply, "not in touch with a leader") || strings.Contains(reply, "behind its leader") || strings.Contains(reply, "out of disk space")
}

// read counts, unless all do, from when the site says that it leads until it knows of a later term.
func (v *visitor) read(key int) (alive bool) {
	operation := porcupine.Operation{ClientId: v.id, Input: counted{key, true}, Call: v.clock.Add(1)}
	v.send("get counter.%d\r\nstats rep\r\n", key)
	first, value := v.line(), 0
	if strings.HasPrefix(first, "VALUE") {
		value, _ = strconv.Atoi(v.line())
		v.line()
	}
	stats := map[string]string{}
	for line := v.line(); line != "END"; line = v.line() {
		words := strings.Fields(line)
		if len(words) != 3 {
			return false
		}
		stats[words[1]] = words[2]
	}
	operation.Output, operation.Return = value, v.clock.Add(1)
	if !refused(first) && (v.consistent || v.ledFor == stats["rep_term"]) {
		v.mu.Lock()
		v.operations = append(v.operations, operation)
		v.mu.Unlock()
	}
	if stats["rep_role"] == "leader" {
		v.ledFor = stats["rep_term"]
	}
	return true
}

// increment also checks that the client then reads its own write, on whatever site.
func (v *visitor) increment(key int) (alive bool) {
	operation := porcupine.Operation{ClientId: v.id, Input: counted{key: key}, Call: v.clock.Add(1), Output: 0, Return: math.MaxInt64}
	v.send("ma counter.%d N0 J1 v c\r\nmg counter.%[1]d v\r\n", key)
	reply, value, seen := v.line(), 0, math.MaxInt
	if strings.HasPrefix(reply, "VA ") {
		value, _ = strconv.Atoi(v.line())
		operation.Output, operation.Return = value, v.clock.Add(1)
	}
	second := v.line()
	if strings.HasPrefix(second, "VA ") {
		seen, _ = strconv.Atoi(v.line())
	}
	if seen < value || value > 0 && second == "EN" {
		v.t.Errorf("%s counted to %d, and then read %q, %d", v.site.name, value, second, seen)
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if !refused(reply) {
		v.operations = append(v.operations, operation)
	}
	if value > 0 {
		version := strings.Fields(reply)[2]
		v.acknowledged.Add(1)
		if v.versions[version] {
			v.t.Errorf("the CAS value %s was issued twice", version)
		}
		v.versions[version] = true
	}
	return second != ""
}

func (v *visitor) mark(token, key string) (alive bool) {
	data := token + strings.Repeat(" ", markPadding)
	v.send("ms %s %d MA N0\r\n%s\r\n", key, len(data), data)
	reply := v.line()
	v.mu.Lock()
	defer v.mu.Unlock()
	v.marks[token] = reply
	return reply != ""
}

func (h *history) check(t *testing.T, items map[string]string) {
	found := map[string]int{}
	for key, value := range items {
		for token := range strings.FieldsSeq(value) {
			if strings.HasPrefix(key, "marks.") {
				found[token]++
			}
		}
	}
	for token, reply := range h.marks {
		if n := found[token]; n > 1 || reply == "HD" && n == 0 || refused(reply) && n != 0 {
			t.Errorf("the append of %s was answered with %q, and made %d times", token, reply, n)
		}
	}
	for key := range groupCounters {
		value, _ := strconv.Atoi(items[fmt.Sprint("counter.", key)])
		h.operations = append(h.operations, porcupine.Operation{Input: counted{key, true}, Output: value, Call: h.clock.Add(1), Return: h.clock.Add(1)})
	}
	reads, unknown, byKey := 0, 0, make([][]porcupine.Operation, groupCounters)
	for _, operation := range h.operations {
		in := operation.Input.(counted)
		byKey[in.key] = append(byKey[in.key], operation)
		if in.read {
			reads++
		} else if operation.Output == 0 {
			unknown++
		}
	}
	t.Logf("%d increments, %d of them unanswered; %d reads; %d appends", len(h.operations)-reads, unknown, reads, len(h.marks))
	for key, operations := range byKey {
		if !porcupine.CheckOperations(counterModel(), operations) {
			t.Errorf("the history of counter %d is not linearizable", key)
		}
	}
	if reads <= groupCounters {
		t.Error("no read was recorded")
	}
}

// counter is a value, and how many unanswered increments may still be made.
type counter struct{ value, spare int }

// counterModel takes an unanswered increment as a licence for one more, at any later time.
func counterModel() porcupine.Model {
	return porcupine.Model{
		Init: func() any { return counter{} },
		Step: func(state, in, out any) (bool, any) {
			c, value := state.(counter), out.(int)
			unexplained := value - c.value
			if !in.(counted).read {
				unexplained--
				if value == 0 {
					return true, counter{c.value, c.spare + 1}
				}
			}
			return unexplained >= 0 && unexplained <= c.spare, counter{value, c.spare - unexplained}
		},
	}
}

func (h *history) awaitProgress(t *testing.T) {
	t.Helper()
	goal := h.acknowledged.Load() + 100
	eventually(t, "writes are acknowledged", func() bool { return h.acknowledged.Load() >= goal })
}
