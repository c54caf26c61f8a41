package command

import (
	"fmt"
	"iter"
	"slices"
	"strconv"
	"strings"
)

// Stat is one line of statistics. Its value is one word.
type Stat struct{ Name, Value string }

type statList []Stat

// text sets a statistic, in its old place if it has one.
func (l *statList) text(name, value string) {
	stat := Stat{oneWord(name), oneWord(value)}
	if i := slices.IndexFunc(*l, func(s Stat) bool { return s.Name == stat.Name }); i >= 0 {
		(*l)[i] = stat
		return
	}
	*l = append(*l, stat)
}

func (l *statList) count(name string, n uint64) { l.text(name, strconv.FormatUint(n, 10)) }
func (l *statList) number(name string, n int)   { l.text(name, strconv.Itoa(n)) }

// all sets every one of names, which are separated by spaces, to value.
func (l *statList) all(value, names string) {
	for name := range strings.FieldsSeq(names) {
		l.text(name, value)
	}
}

func (l *statList) merge(stats iter.Seq2[string, string]) {
	for name, value := range stats {
		l.text(name, value)
	}
}

func (l statList) value(name string) string {
	if i := slices.IndexFunc(l, func(s Stat) bool { return s.Name == name }); i >= 0 {
		return l[i].Value
	}
	return ""
}

func (l statList) prefixed(prefix string) statList {
	for i := range l {
		l[i].Name = prefix + l[i].Name
	}
	return l
}

// oneWord percent-encodes the bytes that would split a word or a line, such as
// a space in a socket's path.
func oneWord(text string) string {
	if text == "" {
		return "NULL"
	}
	var word strings.Builder
	for _, b := range []byte(text) {
		if b <= ' ' || b == 0x7f {
			fmt.Fprintf(&word, "%%%02X", b)
		} else {
			word.WriteByte(b)
		}
	}
	return word.String()
}

func choose(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func yesNo(condition bool) string { return choose(condition, "yes", "no") }
