package endtoend

import (
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func (s *site) expectItems(want map[string]string) {
	s.t.Helper()
	s.set("latest", "v") // after which the site has everything before it
	got := s.dial().items()
	delete(got, "latest")
	if !maps.Equal(got, want) {
		s.t.Errorf("%s holds %q, want %q", s.name, got, want)
	}
}

func TestGroupFromBeginningToEnd(t *testing.T) {
	t.Parallel()
	g := newSites(t)
	alone := start(t, g.dir, "-H", "site0")
	alone.dial().do("set old 0 0 1\r\n1\r\nstats repms\r\nrep_set_priority 1\r\n", "STORED", "ERROR", "ERROR")
	g.cluster(&site{name: "site0"}, "status").expectFailure(t, 1, "single server")
	alone.stop()
	writeFile(t, filepath.Join(g.dir, "secret"), "\ufeffsixteen bytes or more\r\n")
	writeFile(t, filepath.Join(g.dir, "secret.unix"), "sixteen bytes or more")
	first := g.add("-M", "-n", "3", "--site-secret", "secret")
	second := g.add("-O", first.public, "--site-secret", "secret.unix")
	replica := g.add("-O", second.public, "-S", "--site-secret", "secret", "--metrics-listen", "127.0.0.1:0")
	replica.set("new", "2")
	want := map[string]string{"old": "1", "new": "2"}
	second.expectItems(want)

	c := replica.dial()
	eventually(t, "the replica knows every site", func() bool {
		return maps.Equal(c.stats("repms"), map[string]string{
			"site-00": replica.public + "/CLIENT/--", "site-01": first.public + "/MASTER/CONNECTED", "site-02": second.public + "/CLIENT/CONNECTED",
		}) || g.clusterOK(first, "transfer", first.public).Leader == ""
	})
	if role, voter := c.stats("rep")["rep_role"], c.stats("repmgr")["site-00:voter"]; role != "replica" || voter != "0" {
		t.Errorf("the replica has the role %q, and voter is %q", role, voter)
	}
	c.do("rep_set_ack_policy 6\r\nrep_set_priority 0\r\nrep_set_ack_policy 3\r\n", "OK", "OK",
		"SERVER_ERROR a write always waits for a majority of the voters, which is policy 6")
	if _, page := replica.fetch("/metrics"); !strings.Contains(page, `role="replica"`) || !strings.Contains(page, "cairn_replication_lag_entries") {
		t.Errorf("the metrics lack the role or the lag:\n%s", page)
	}

	if status, body := replica.fetch("/leaderz"); status != http.StatusServiceUnavailable || body != "not the leader\n" {
		t.Errorf("the replica's /leaderz gave %d, %q", status, body)
	}
	g.expectSameItems()
	if _, page := replica.fetch("/metrics"); !strings.Contains(page, "cairn_replication_differing_sites 0") {
		t.Errorf("the metrics lack the outcome of that:\n%s", page)
	}

	// A backup of any site is a single server's.
	succeed(t, g.dir, "backup", "-H", replica.name, "backup")
	succeed(t, g.dir, "restore", "-H", "restored", "backup")
	if got := start(t, g.dir, "-H", "restored").dial().items(); got["old"] != "1" || got["new"] != "2" {
		t.Errorf("the restored server holds %q", got)
	}

	g.cluster(first, "transfer", replica.public).expectFailure(t, 1, "has a vote")
	g.cluster(first, "remove", "127.0.0.1:"+refusingPort(t)).expectFailure(t, 1, "no site")
	g.clusterOK(replica, "promote")
	if leader := g.clusterOK(second, "transfer", replica.public).Leader; leader != replica.public {
		t.Errorf("the leader is %q", leader)
	}
	if status, body := replica.fetch("/leaderz"); status != http.StatusOK {
		t.Errorf("the leader's /leaderz gave %d, %q", status, body)
	}

	// The founder loses its disk. It does not found a second group, and can join again.
	first.kill()
	g.cluster(replica, "remove", second.public).expectFailure(t, 1, "no majority")
	g.cluster(replica, "demote", second.public).expectFailure(t, 1, "no majority")
	run(t, g.dir, "-p", "-1", "-H", first.name).expectFailure(t, 1, "replicated group")
	run(t, g.dir, "-p", "-1", "-H", first.name, "-R", privateAddress()).expectFailure(t, 1, "belongs to the site")
	var wiped *server
	for range 3 { // a founder listens for under a second, and a stalled machine can keep the others from dialling
		must(t, os.RemoveAll(filepath.Join(g.dir, first.name)))
		wiped = tryLaunch(t, command(t, g.dir, binary, first.flags...))
		wiped.kill()
		if wiped.started == "" {
			break
		}
	}
	result{stderr: wiped.logs() + "\n", status: wiped.wait()}.expectFailure(t, 1, "so as not to found a second")
	first.flags = append(first.flags, "-O", second.public)
	g.start(first)
	first.expectItems(want)

	leader := g.leader()
	stays := g.others(leader)[0]
	if status := g.clusterOK(stays, "remove", leader.public); len(status.Sites) != 2 {
		t.Errorf("after a removal the status is %+v", status)
	}
	eventually(t, "the removed site refuses", func() bool { return strings.HasPrefix(leader.ask("get old\r\n"), "SERVER_ERROR") })
	g.cluster(leader, "promote", "--force").expectFailure(t, 1, "group")
	stays.expectItems(want)
}

func TestReplicaTakesOverFromALostMaster(t *testing.T) {
	onlyAtLength(t)
	t.Parallel()
	g := newSites(t)
	certify(t, g.dir, "site")
	secure := strings.Fields("--site-cert site.pem --site-key site.key --site-ca site.pem")
	master := g.add(append(secure, "-M")...)
	replica := g.add(append(secure, "-S", "-O", master.public)...)
	replica.set("k", "v")
	g.cluster(replica, "promote", "--force").expectFailure(t, 1, "has a leader")
	before := replica.ask("gets k\r\n")

	replica.set("last", "v")
	master.kill()
	if reply := replica.ask("delete k\r\n"); !strings.HasPrefix(reply, "SERVER_ERROR") || replica.ask("gets k\r\n") != before {
		t.Errorf("with no master, a write gave %q, or a read failed", reply)
	}

	// After a crash it cannot tell what it has missed. What it has acknowledged, it still has.
	replica.kill()
	g.start(replica)
	if reply := replica.ask("get last\r\n"); !refused(reply) {
		t.Errorf("after a crash the replica answers %q", reply)
	}
	r := g.cluster(replica, "status")
	r.expectFailure(t, 1, "not in touch with a leader")
	if strings.Contains(r.stdout, "index 0") {
		t.Errorf("the status does not say how much the site has: %s", r.stdout)
	}
	g.clusterOK(replica, "promote", "--force")
	replica.kill()
	g.start(replica) // with -S still
	replica.expectItems(map[string]string{"k": "v", "last": "v"})

	// The old master stops when it hears of that, and does not start again.
	if r := run(t, g.dir, master.flags...); r.status != 1 || !strings.Contains(r.stderr, "taken this group over") {
		t.Errorf("the old master ended with %+v", r)
	}
	replica.kill()
	run(t, g.dir, master.flags...).expectFailure(t, 1, "taken this group over")
}

func TestCacheInAGroupKeepsWhatFollowersRead(t *testing.T) {
	onlyAtLength(t)
	t.Parallel()
	const favourites = 50
	g := newGroup(t, "--cache", "32m", "-I", "100k")
	leader := g.leader()
	writer, reader := leader.dial(), g.others(leader)[0].dial()
	var largest int64
	for next := 0; next < 30_000; { // nearly four times the cap
		next, _ = writer.pour(next, next+250, 4000, 0) // after an election it goes on
		for i := range favourites {
			reader.has(i)
		}
		largest = max(largest, du(filepath.Join(g.dir, leader.name, "raft")))
		time.Sleep(30 * time.Millisecond)
	}
	for i := range favourites {
		if !reader.has(i) || reader.has(favourites+i) {
			t.Fatalf("item %d is gone, or %d is not", i, favourites+i)
		}
	}
	g.expectSameItems()
	if largest > 20*mib {
		t.Errorf("the replication log took %d MiB", largest/mib)
	}
}

func TestJoiningIsRefused(t *testing.T) {
	t.Parallel()
	g := newSites(t)
	for name, text := range map[string]string{"secret": "the secret of this group", "other": "the secret of another group", "short": "word", "empty": "\n"} {
		writeFile(t, filepath.Join(g.dir, name), text)
	}
	certify(t, g.dir, "stranger")
	master := g.add("-M", "--site-secret", "secret")
	full := start(t, g.dir, "-H", "full")
	full.dial().do("set mine 0 0 1\r\n1\r\n", "STORED")
	full.stop()
	for flags, want := range map[string]string{
		"--site-secret other": "another secret",
		"--site-secret short": "at least 16",
		"--site-secret empty": "at least 16",
		"":                    "must prove themselves",
		"--site-cert stranger.pem --site-key stranger.key --site-ca stranger.pem":                                                                        "would refuse the certificate",
		"--site-cert stranger.pem --site-key stranger.key --site-ca stranger.pem -R 127.0.0.1:" + refusingPort(t) + " --site-listen " + privateAddress(): "it uses a secret",
		"--site-secret secret -H full":    "holds items of its own",
		"--site-secret secret -H full -M": "holds items of its own",
	} {
		run(t, g.dir, append([]string{"-p", "-1", "-R", privateAddress(), "-O", master.public}, strings.Fields(flags)...)...).expectFailure(t, 1, want)
	}
	run(t, g.dir, "-p", "-1", "-R", privateAddress(), "-O", master.address()).expectFailure(t, 1, "not its port for clients")
	run(t, g.dir, "-p", "-1", "-R", privateAddress()).expectFailure(t, 1, "in no group yet")
	start(t, g.dir, "-H", "full").dial().do("get mine\r\n", "VALUE mine 0 1", "1", "END")
	if sites := g.clusterOK(master, "status").Sites; len(sites) != 1 {
		t.Errorf("the group has the sites %+v", sites)
	}

	// A new secret counts from SIGHUP on, unless it is unfit.
	writeFile(t, filepath.Join(g.dir, "secret"), "the secret of another group")
	master.reload("reloaded the site's secret")
	writeFile(t, filepath.Join(g.dir, "secret"), "")
	master.reload("at least 16")
	replica := g.add("-S", "-O", master.public, "--site-secret", "other", "-I", "2m")
	replica.set("k", "v")
	if !strings.Contains(replica.logs(), `theirs="-I 1m --max-disk 0" ours="-I 2m --max-disk 0"`) {
		t.Error("a difference in the settings was not logged")
	}
}
