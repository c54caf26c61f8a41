package remote_test

import (
	"strings"
	"testing"
)

func TestCommandsForOneKey(t *testing.T) {
	t.Parallel()
	s := start(t, "-I", "1k")
	ask := asking(t, s)
	const bytes = "\x00\xff\r\n"
	expect(t, ask(bytes, "set raw"), "", "")
	expect(t, ask("", "get raw"), bytes, "")
	expect(t, ask("unread", "set n 40 --flags 3 --ttl 1h"), "", "")
	expect(t, ask("", "incr n 5"), "45\n", "")
	expect(t, ask("", "decr n"), "44\n", "")
	s.dial().Do("mg n f R3601\r\n", "HD f3 W")
	expect(t, ask("", "delete n"), "", "")
	for _, args := range []string{"get n", "delete n", "incr n"} {
		ask("", args).ExpectFailure(t, 3, `no item has the key "n"`)
	}
	ask("", "incr raw").ExpectFailure(t, 1, "not a number")
	ask(strings.Repeat("v", 1025), "set raw").ExpectFailure(t, 1, "up to 1024 bytes")
	ask("", "stats nothing").ExpectFailure(t, 1, "no statistics")
	asking(t, s, s)("", "get raw").ExpectFailure(t, 2, "one server")
	var text string
	eventually(t, "the items are counted", func() bool {
		text = ask("", "stats").Stdout
		return strings.Contains(text, "\ncount_exact\t1\n")
	})
	if json := ask("", "stats settings --json").Stdout; !strings.Contains(text, "\ncurr_items\t1\n") || !strings.Contains(json, `"item_size_max":"1024"`) {
		t.Errorf("the statistics are %s and %s", text, json)
	}
}
