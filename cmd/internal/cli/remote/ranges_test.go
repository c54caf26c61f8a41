package remote_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/cmd/internal/cli/clitest"
)

func TestRangeCommands(t *testing.T) {
	s := start(t, "-I", "1k")
	c := s.dial()
	c.Do("ms stats.a 1 F5 T4000000000 q\r\n7\r\nms stats.b 4 q\r\ntext\r\nms stats.c 1 q\r\n9\r\nms z 1\r\n1\r\n", "HD")
	expect := func(args, stdout, stderr string) {
		t.Helper()
		if r := clitest.Run(t, append([]string{"range", "--server", s.address()}, strings.Fields(args)...)...); r != (clitest.Result{Stdout: stdout, Stderr: stderr}) {
			t.Errorf("%s gave %+v", args, r)
		}
	}
	expect("get --prefix stats.", "stats.a\t7\nstats.b\ttext\nstats.c\t9\n", "")
	expect("get --from stats.a --exclude-from --to z --include-to --keys-only", "stats.b\nstats.c\nz\n", "")
	expect("get --limit 1 --json", `{"key":"stats.a","value":"7","flags":5,"cas":1,"expiry":4000000000}`+"\n", "")

	expect("incr --all --limit 2 --dry-run --keys-only", "stats.a\nstats.c\n", "would change 2 items, skip 1\n")
	expect("append --all --dry-run "+strings.Repeat("v", 1023), "would change 3 items, skip 1\n", "")
	expect("incr --all --limit 2 --keys-only", "stats.a\nstats.c\n", "changed 2 items, skipped 1\n")
	expect("decr --to stats.b 3 --json", `{"changed":1,"skipped":0,"dry_run":false}`+"\n", "")
	expect("append --from z >", "changed 1 item, skipped 0\n", "")
	expect("prepend --from z -- -", "changed 1 item, skipped 0\n", "")
	expect("get", "stats.a\t5\nstats.b\ttext\nstats.c\t10\nz\t-1>\n", "")

	expect("set --prefix stats. 0", "changed 3 items, skipped 0\n", "")
	c.Do("mg stats.a v f t\r\n", "VA 1 f0 t-1", "0")
	expect("set --prefix stats.a --flags 3 --ttl 2h 0", "changed 1 item, skipped 0\n", "")
	c.Do("mg stats.a f R7201\r\n", "HD f3 W")
	expect("delete --prefix stats.", "changed 3 items, skipped 0\n", "")
	expect("get --keys-only", "z\n", "")

	t.Setenv("CAIRN_SERVER", s.address())
	for args, want := range map[string]string{
		"delete":                     "or else --all",
		"delete --limit 1":           "or else --all",
		"delete --prefix=":           "--prefix must be 1 to 250 bytes",
		"delete --from= --to zz":     "--from must be 1 to 250 bytes",
		"delete --prefix a --from b": "not both",
		"delete --all --prefix a":    "--all cannot go with",
		"delete --all extra":         `unexpected argument "extra"`,
		"get --include-to":           "needs --to",
		"set --all":                  "an argument is missing",
		"set --all --ttl soon v":     "not a duration",
		"incr --all many":            "not a whole number",
		"set --all -1":               "put -- before",
		"get --limit -1":             "not a valid whole number",
		"remove":                     `unknown command "remove"`,
	} {
		clitest.Run(t, strings.Fields("range "+args)...).ExpectFailure(t, 2, want)
	}
	expect("get --keys-only", "z\n", "")
	clitest.Run(t, "range", "get", "--server", "./no-socket").ExpectFailure(t, 1, "./no-socket")
	if r := clitest.Run(t, "range", "set", "--help"); !strings.Contains(r.Stdout, "replaces its flags and its expiry") {
		t.Errorf("the help is %q", r.Stdout)
	}
}

func TestRangeJSONHoldsAnyBytes(t *testing.T) {
	t.Parallel()
	s := start(t)
	const value = "\"\\\x1b\n\u009b\U000e0001é"
	s.dial().Do("ms /w== 12 b\r\n"+value+"\r\n", "HD")
	r := clitest.Run(t, "range", "get", "--json", "--server", s.address())
	var got struct {
		Key   []byte `json:"key_base64"`
		Value string
	}
	if err := json.Unmarshal([]byte(r.Stdout), &got); err != nil || string(got.Key) != "\xff" || got.Value != value || strings.ContainsAny(r.Stdout, "\x1b\u009b") {
		t.Errorf("got %q: %v", r.Stdout, err)
	}
}

func TestCounterCommands(t *testing.T) {
	t.Parallel()
	a, b := start(t), start(t)
	one, both := asking(t, a), asking(t, a, b)
	a.dial().Do("ms s:a 1 F5 T4000000000 q\r\n7\r\nms s:b:1 4 q\r\ntext\r\nms s:d 1 q\r\n0\r\nms plain 2\r\n10\r\n", "HD")
	b.dial().Do("ms s:c 1 q\r\n9\r\nms u:1 600\r\n"+strings.Repeat("v", 600)+"\r\n", "HD")
	expect(t, both("", "range count --prefix s:"), "4 items, 7 bytes, 3 counters, sum 16\n", "")
	expect(t, both("", "range count --json"), `{"items":6,"bytes":609,"counters":4,"sum":26}`+"\n", "")
	expect(t, both("", "range count --by :"), "s:\t4\t7\nu:\t1\t600\n(other)\t1\t2\n", "")
	expect(t, both("", "range count --by : --prefix s: --json"), `{"prefix":"s:b:","items":1,"bytes":4}`+"\n"+`{"prefix":"","items":3,"bytes":3}`+"\n", "")
	expect(t, both("", "range get --reverse --to u --limit 3"), "s:d\t0\ns:c\t9\ns:b:1\ttext\n", "")

	expect(t, one("", "range reset --prefix s: --into day: --dry-run"), "would change 1 item, skip 1\n", "")
	expect(t, one("", "range reset --prefix s: --into day:"), "changed 1 item, skipped 1\n", "")
	expect(t, one("", "incr s:a 2"), "2\n", "")
	expect(t, both("", "range reset --prefix s: --print --dry-run"), "s:a\t2\ns:c\t9\ns:d\t0\n", "would change 3 items, skip 1\n")
	expect(t, both("", "range reset --prefix s: --print"), "s:a\t2\ns:c\t9\ns:d\t0\n", "changed 3 items, skipped 1\n")
	expect(t, both("", "range get --prefix s:a --json"), `{"key":"s:a","value":"0","flags":5,"cas":8,"expiry":4000000000}`+"\n", "")
	expect(t, both("", "range touch --prefix s: --ttl 0"), "changed 4 items, skipped 0\n", "")
	a.dial().Do("mg s:a t c\r\nmg day:a v\r\n", "HD t-1 c8", "VA 1", "7")

	both("", "range reset --prefix s: --into day:").ExpectFailure(t, 2, "cannot span several servers")
	for args, want := range map[string]string{
		"reset":                               "or else --all",
		"reset --prefix s: --into s:old:":     "overlap",
		"reset --prefix s: --into=":           "--into must be",
		"reset --all --into d":                "needs --prefix",
		"reset --prefix s: --into d: --print": "lists nothing",
		"touch --all":                         "needs --ttl",
		"count --by=":                         "--by is empty",
	} {
		one("", "range "+args).ExpectFailure(t, 2, want)
	}
}

func TestRangeCommandsOverShards(t *testing.T) {
	t.Parallel()
	a, b := start(t), start(t)
	a.dial().Do("set k1 0 0 1\r\n1\r\nset k4 0 0 1\r\n4\r\n", "STORED", "STORED")
	b.dial().Do("set k2 0 0 1\r\n2\r\nset k3 0 0 1\r\nx\r\n", "STORED", "STORED")
	second := b.address()
	both := func(line string) clitest.Result {
		return clitest.Run(t, append(strings.Fields("range "+line), "--server", a.address()+","+second)...)
	}
	for _, step := range [][2]string{
		{"incr --all 10 --dry-run", "would change 3 items, skip 1\n"},
		{"incr --all 10", "changed 3 items, skipped 1\n"},
		{"append --prefix k --keys-only 0", "k1\nk2\nk3\nk4\n"},
		{"get", "k1\t110\nk2\t120\nk3\tx0\nk4\t140\n"},
		{"get --from k2 --limit 2", "k2\t120\nk3\tx0\n"},
	} {
		if r := both(step[0]); r.Status != 0 || r.Stdout != step[1] {
			t.Errorf("%s gave %+v, want %q", step[0], r, step[1])
		}
	}
	both("delete --all --limit 1").ExpectFailure(t, 2, "cannot have a limit")
	clitest.Run(t, "range", "incr", "--all", "--server", a.address()+","+strings.Replace(a.address(), "127.0.0.1", "localhost", 1)).ExpectFailure(t, 1, "are one server")
	if r := clitest.Run(t, "range", "get", "--server", a.address(), "--server", b.address()); r.Stdout != "k2\t120\nk3\tx0\n" || !strings.Contains(r.Stderr, "only the last") {
		t.Errorf("a repeated --server gave %+v", r)
	}

	second = "./no-socket" // a stopped server's port could be taken by another test
	r := both("incr --all")
	r.ExpectFailure(t, 1, second+" failed")
	r.ExpectFailure(t, 1, "the other servers changed 2 items")
	r = both("get")
	if r.Stdout != "k1\t111\nk4\t141\n" {
		t.Errorf("the server that is left gave %q", r.Stdout)
	}
	r.ExpectFailure(t, 1, second+" failed")
}

func TestDryRunStaysWithinTheServersRangeLimit(t *testing.T) {
	t.Parallel()
	ask := asking(t, start(t, "--range-limit", "2"))
	for _, item := range []string{"a text", "b 1", "c text", "d 2", "e 3"} {
		expect(t, ask("", "set "+item), "", "")
	}
	expect(t, ask("", "range incr --all --limit 2 --dry-run --keys-only"), "b\nd\n", "would change 2 items, skip 2\n")
}
