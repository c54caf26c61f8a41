package load

import (
	"fmt"
	"strconv"
	"strings"
)

// Mix gives the relative weights of the commands in Commands work.
type Mix struct {
	Get, Set, Add int
	CAS           int // a gets and, if it hits, a cas
	Increment     int // an incr and, if there is no such counter, an add
}

func (m Mix) total() int { return m.Get + m.Set + m.Add + m.CAS + m.Increment }

// ParseMix reads weights such as "get=91,add=4,cas=2".
func ParseMix(text string) (Mix, error) {
	var m Mix
	weights := map[string]*int{"get": &m.Get, "set": &m.Set, "add": &m.Add, "cas": &m.CAS, "incr": &m.Increment}
	for part := range strings.SplitSeq(text, ",") {
		name, number, _ := strings.Cut(part, "=")
		weight, err := strconv.ParseUint(number, 10, 16)
		if err != nil || weights[name] == nil {
			return Mix{}, fmt.Errorf("%q is not get, set, add, cas or incr with a weight, such as get=90", part)
		}
		*weights[name] = int(weight)
	}
	return m, nil
}
