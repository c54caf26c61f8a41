package endtoend

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestRangeCommands(t *testing.T) {
	dir := t.TempDir()
	s := start(t, dir, "-I", "1k")
	c := s.dial()
	c.do("ms stats.a 1 F5 T4000000000 q\r\n7\r\nms stats.b 4 q\r\ntext\r\nms stats.c 1 q\r\n9\r\nms z 1\r\n1\r\n", "HD")
	expect := func(args, stdout, stderr string) {
		t.Helper()
		if r := run(t, dir, append([]string{"range", "--server", s.address()}, strings.Fields(args)...)...); r != (result{stdout, stderr, 0}) {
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
	c.do("mg stats.a v f t\r\n", "VA 1 f0 t-1", "0")
	expect("set --prefix stats.a --flags 3 --ttl 2h 0", "changed 1 item, skipped 0\n", "")
	c.do("mg stats.a f R7201\r\n", "HD f3 W")
	expect("delete --prefix stats.", "changed 3 items, skipped 0\n", "")
	expect("get --keys-only", "z\n", "")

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
		cmd := command(t, dir, binary, append([]string{"range"}, strings.Fields(args)...)...)
		cmd.Env = append(cmd.Env, "CAIRN_SERVER="+s.address())
		runCommand(t, cmd).expectFailure(t, 2, want)
	}
	expect("get --keys-only", "z\n", "")
	run(t, dir, "range", "get", "--server", "./no-socket").expectFailure(t, 1, "./no-socket")
	if r := run(t, dir, "range", "set", "--help"); !strings.Contains(r.stdout, "replaces its flags and its expiry") {
		t.Errorf("the help is %q", r.stdout)
	}
}

func TestRangeJSONHoldsAnyBytes(t *testing.T) {
	dir := t.TempDir()
	s := start(t, dir)
	const value = "\"\\\x1b\n\u009b\U000e0001é"
	s.dial().do("ms /w== 12 b\r\n"+value+"\r\n", "HD")
	r := run(t, dir, "range", "get", "--json", "--server", s.address())
	var got struct {
		Key   []byte `json:"key_base64"`
		Value string
	}
	if err := json.Unmarshal([]byte(r.stdout), &got); err != nil || string(got.Key) != "\xff" || got.Value != value || strings.ContainsAny(r.stdout, "\x1b\u009b") {
		t.Errorf("got %q: %v", r.stdout, err)
	}
}
