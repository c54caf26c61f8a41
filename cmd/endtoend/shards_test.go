package endtoend

import (
	"strings"
	"testing"
)

func TestRangeCommandsOverShards(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	a, b := start(t, dir, "-H", "a"), start(t, dir, "-H", "b")
	a.dial().do("set k1 0 0 1\r\n1\r\nset k4 0 0 1\r\n4\r\n", "STORED", "STORED")
	b.dial().do("set k2 0 0 1\r\n2\r\nset k3 0 0 1\r\nx\r\n", "STORED", "STORED")
	both := func(line string) result {
		return run(t, dir, append(strings.Fields("range "+line), "--server", a.address()+","+b.address())...)
	}
	for _, step := range [][2]string{
		{"incr --all 10 --dry-run", "would change 3 items, skip 1\n"},
		{"incr --all 10", "changed 3 items, skipped 1\n"},
		{"append --prefix k --keys-only 0", "k1\nk2\nk3\nk4\n"},
		{"get", "k1\t110\nk2\t120\nk3\tx0\nk4\t140\n"},
		{"get --from k2 --limit 2", "k2\t120\nk3\tx0\n"},
	} {
		if r := both(step[0]); r.status != 0 || r.stdout != step[1] {
			t.Errorf("%s gave %+v, want %q", step[0], r, step[1])
		}
	}
	both("delete --all --limit 1").expectFailure(t, 2, "cannot have a limit")
	run(t, dir, "range", "incr", "--all", "--server", a.address()+","+strings.Replace(a.address(), "127.0.0.1", "localhost", 1)).expectFailure(t, 1, "are one server")
	if r := run(t, dir, "range", "get", "--server", a.address(), "--server", b.address()); r.stdout != "k2\t120\nk3\tx0\n" || !strings.Contains(r.stderr, "only the last") {
		t.Errorf("a repeated --server gave %+v", r)
	}

	b.kill()
	r := both("incr --all")
	r.expectFailure(t, 1, b.address()+" failed")
	r.expectFailure(t, 1, "the other servers changed 2 items")
	if r = both("get"); r.stdout != "k1\t111\nk4\t141\n" {
		t.Errorf("the server that is left gave %q", r.stdout)
	}
	r.expectFailure(t, 1, b.address()+" failed")
}
