//go:build compat

package protocol_test

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
)

const (
	// metaFlags is every flag. Each command takes them all, and ignores those that it has no use for.
	metaFlags = "bcfhklqstuvxCDEFIJLMNOPRT"

	// mostFlags is what an ms of memcached 1.6.18 takes, which is the lowest limit.
	mostFlags = 16
)

// flagSet is the letters of a request's flags, in their order.
type flagSet []byte

func (f flagSet) has(letter byte) bool { return slices.Contains(f, letter) }

func (f flagSet) without(letters string) flagSet {
	return slices.DeleteFunc(f, func(letter byte) bool { return strings.IndexByte(letters, letter) >= 0 })
}

// meta draws any meta command, with any of the flags in any order.
func (g *generator) meta() request {
	command := g.pick("mg", "mg", "mg", "ms", "ms", "ms", "md", "md", "ma", "ma", "ma", g.pick("me", "mn"))
	if g.IntN(50) == 0 {
		return g.badKey()
	}
	letters := g.flagsFor(command)
	key := g.key
	if letters.has('b') {
		key = base64.StdEncoding.EncodeToString([]byte(key))
	}
	var flags []string
	for _, letter := range letters {
		flags = append(flags, string(letter)+g.token(command, letter))
	}
	if len(flags) > 0 && g.IntN(20) == 0 {
		g.spoil(flags)
	}
	line := strings.Join(flags, " ")
	r := request{text: fmt.Sprintf("%s %s %s", command, key, line)}
	if command == "ms" {
		value := g.value()
		r.text = fmt.Sprintf("ms %s %d %s\r\n%s", key, len(value), line, value)
	}
	r.withCAS = strings.Contains(line, "$CAS")
	r.casOffset = []int64{0, 0, 0, 1, -1}[g.IntN(5)]
	return r
}

func (g *generator) badKey() request {
	command := g.pick("mg", "md", "ma")
	if !g.old && g.IntN(2) == 0 {
		return request{text: g.pick("ms a", "me")}
	}
	if g.old && g.IntN(4) == 0 {
		return request{text: g.pick(command, "ms")}
	}
	return request{text: command + " " + g.pick("? b", strings.Repeat("k", 251))}
}

// flagsFor draws flags, and then takes out those that would meet a difference in docs/protocol.md.
func (g *generator) flagsFor(command string) flagSet {
	letters := flagSet(metaFlags)
	g.Shuffle(len(letters), func(i, j int) { letters[i], letters[j] = letters[j], letters[i] })
	letters = letters[:g.IntN(mostFlags+1)]

	if command == "me" || base64.StdEncoding.EncodedLen(len(g.key)) > 250 {
		letters = letters.without("b")
	}
	if command == "md" && letters.has('x') && letters.has('I') {
		letters = letters.without("F")
	}
	if !g.old {
		return letters
	}
	letters = letters.without("xE")
	switch {
	case command == "mg":
		return letters.without("C")
	case command == "ms":
		return letters.without("Ns")
	case command == "ma" && letters.has('N'):
		return letters.without("q")
	}
	return letters
}

// token draws what follows a flag's letter.
func (g *generator) token(command string, letter byte) string {
	switch letter {
	case 'C':
		return g.pick("$CAS", "$CAS", "$CAS", "$CAS", "0")
	case 'D':
		return g.pick("0", "5", "5", "700000", "18446744073709551615")
	case 'E':
		return fmt.Sprint(firstChosenCAS + g.Int64N(3))
	case 'F':
		return fmt.Sprint(g.flags())
	case 'J':
		return g.pick("500000", "500000", "0", "18446744073709551615")
	case 'M':
		if command == "ma" {
			return g.pick("I", "+", "D", "-", "D", g.pick("X", "S", "i"))
		}
		return g.pick("S", "E", "R", "A", "P", "A", g.pick("X", "I", "s"))
	case 'N', 'T':
		return g.pick(g.exptime(), "10000", "50000", g.pick("0", "-1"))
	case 'R':
		return g.pick("30000", "30000", "70000", "0", "-1")
	case 'L', 'O', 'P':
		return g.pick("", "xyz", strings.Repeat("o", 31))
	}
	return ""
}

// spoil gives the flags one fault. Of several, the servers may name different ones.
func (g *generator) spoil(flags []string) {
	i := g.IntN(len(flags))
	letter := flags[i][:1]
	switch {
	case letter == "b": // the key is encoded already
	case strings.ContainsAny(letter, "CDEFJNRT"):
		flags[i] = letter + g.pick("x", "", "1x", "99999999999999999999999")
	case i > 0 && g.IntN(2) == 0:
		flags[i] = flags[i-1]
	default:
		flags[i] = g.pick("Z", "a", "7")
	}
}
