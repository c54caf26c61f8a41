package config

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

func load(args ...string) (Config, error) { return loadAs("cairn", args...) }

func loadAs(program string, args ...string) (Config, error) {
	if program == Memcached {
		c, _, err := LoadMemcached(args)
		return c, err
	}
	if err := CheckArguments(args); err != nil {
		return Config{}, err
	}
	flags := pflag.NewFlagSet("cairn", pflag.ContinueOnError)
	AddFlags(flags)
	if err := flags.Parse(args); err != nil {
		return Config{}, err
	}
	return Load(flags, program)
}

func expect(t *testing.T, want Config, args ...string) {
	t.Helper()
	expectAs(t, "cairn", want, args...)
}

func expectAs(t *testing.T, program string, want Config, args ...string) {
	t.Helper()
	got, err := loadAs(program, args...)
	got.Warnings = nil // they depend on the environment of the test run
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%q gave %v and\n%+v, want\n%+v", args, err, got, want)
	}
}

func file(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func defaults() Config {
	return Config{
		Listen: []Address{{Host: "127.0.0.1"}}, Port: 11211, SocketMode: 0o700, DataDir: "./cairn-data", ScrubEvery: 24 * time.Hour, DBFile: "data.db",
		Store: store.Options{Memory: 256 << 20}, Group: Group{ElectionTimeout: store.DefaultElectionTimeout, VerifyEvery: 24 * time.Hour},
		Archive: Archive{Every: store.DefaultArchiveEvery, Keep: store.DefaultArchiveKeep},
		Server:  protocol.Config{MaxItemSize: 1 << 20, MaxConns: 4096, StallTimeout: time.Minute},
	}
}

func TestDefaults(t *testing.T) { expect(t, defaults()) }

func TestEverySourceSetsEverything(t *testing.T) {
	want := defaults()
	want.Listen = []Address{{Host: "::1"}, {Host: "localhost", Port: 9}}
	want.Port, want.UDPPort, want.Socket, want.SocketMode, want.DataDir = 1, 2, "s", 0o660, "007"
	want.Store = store.Options{Memory: 64 << 20, NoSync: true}
	want.Server = protocol.Config{MaxItemSize: 2 << 20, MaxConns: 5, StallTimeout: time.Minute, RangeLimit: 7, DisableFlush: true}
	want.Threads, want.Verbosity, want.JSONLogs = 3, 2, true

	expect(t, want, strings.Fields("-p1 -U 2 -l ::1 -l localhost:9 -s s -a 660 -H 007 -m64 -NF -I 2m -c5 -t3 -vv --range-limit=7 --log-format JSON")...)

	pairs := [][2]string{
		{"port", "1"}, {"udp-port", "2"}, {"listen", "[::1], localhost:9"}, {"unix-socket", "s"}, {"unix-mask", "0660"},
		{"data-dir", "007"}, {"memory-limit", "64 MiB"}, {"no-sync", "yes"}, {"max-item-size", "2048KB"}, {"conn-limit", "5"},
		{"threads", "3"}, {"range-limit", "7"}, {"disable-flush-all", "True"}, {"verbose", "2"}, {"log-format", "json"},
	}
	var flags, yaml, toml, json []string
	for _, p := range pairs {
		flags = append(flags, "--"+p[0]+"="+p[1])
		toml = append(toml, fmt.Sprintf("%s = %q", p[0], p[1]))
		json = append(json, fmt.Sprintf("\t%q: %q", p[0], p[1]))
		if p[0] == "listen" {
			p[1] = "\n  - ::1\n  - localhost:9"
		}
		yaml = append(yaml, p[0]+": "+p[1])
	}
	expect(t, want, flags...)
	for name, content := range map[string]string{
		"c.yaml": strings.Join(yaml, "\n"), "c.TOML": strings.Join(toml, "\n"), "c.json": "{\n" + strings.Join(json, ",\n") + "\n}",
		"yaml.conf": strings.Join(yaml, "\n"), "toml.conf": strings.Join(toml, "\n"),
	} {
		expect(t, want, "--config", file(t, name, content))
	}
	for _, p := range pairs {
		t.Setenv(variable(p[0]), p[1])
	}
	expect(t, want)
}

func TestFlagBeatsVariableBeatsFile(t *testing.T) {
	t.Setenv("CAIRN_CONFIG", file(t, "c.toml", "port = 1\nudp-port = 1\nthreads = 1\nno-sync = true\nlisten = ['a', 'b']"))
	t.Setenv("CAIRN_PORT", "2")
	t.Setenv("CAIRN_UDP_PORT", "2")
	t.Setenv("CAIRN_THREADS", "") // as good as unset
	want := defaults()
	want.Port, want.UDPPort, want.Threads, want.Listen = 3, 2, 1, []Address{{Host: "c"}}
	expect(t, want, "-p", "3", "--no-sync=false", "-l", "c")
}

func TestSocketAloneTurnsTCPOff(t *testing.T) {
	want := defaults()
	want.Socket = "s"
	expect(t, want, "-s", "s", "-l", "127.0.0.1")
	expect(t, want, "-s", "s", "-p", "11211")
	want.Port = PortOff
	expect(t, want, "-s", "s")
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want := defaults()
	want.Port, want.DataDir = 5, "/srv/données"
	utf16 := func(order unicode.Endianness, bom unicode.BOMPolicy, text string) string {
		encoded, err := unicode.UTF16(order, bom).NewEncoder().String(text)
		if err != nil {
			t.Fatal(err)
		}
		return encoded
	}
	for name, clean := range map[string]string{
		"c.yml":  "# ours\nPort: 5\nDATA_DIR: /srv/données \n",
		"c.toml": "Port = 5\ndata_dir = '/srv/données'\n",
		"c.json": "{\"PORT\": 5,\n\"data-dir\": \"\\/srv/donn\\u00e9es\"}\n",
	} {
		windows := strings.ReplaceAll(clean, "\n", "\r\n")
		for _, content := range []string{
			clean, windows, "\ufeff" + windows, strings.ReplaceAll(clean, "\n", "\r"),
			utf16(unicode.LittleEndian, unicode.UseBOM, windows), utf16(unicode.BigEndian, unicode.UseBOM, clean),
			utf16(unicode.LittleEndian, unicode.IgnoreBOM, clean), utf16(unicode.BigEndian, unicode.IgnoreBOM, clean),
		} {
			expect(t, want, "--config", file(t, name, content))
		}
	}
	for _, empty := range []string{"", "# nothing yet\n", "---\n"} {
		expect(t, defaults(), "--config", file(t, "c.yaml", empty))
	}
}

func TestMistakesAreNamed(t *testing.T) {
	in := func(name, content string) []string { return []string{"--config", file(t, name, content)} }
	for _, test := range []struct {
		args []string
		want string
	}{
		{[]string{"-p", "70000"}, `-p (--port): "70000" is not a port`},
		{[]string{"-p", "0"}, "nothing to listen on"},
		{[]string{"-m", "1"}, `"1" is not a size from 8m to 1t`},
		{[]string{"-m", "99999999999999999t"}, "is not a size"},
		{[]string{"-I", "2g"}, `"2g" is not a size from 1k to 1g`},
		{[]string{"-I", "1.5m"}, "is not a size"},
		{[]string{"-I", "4mm"}, "is not a size"},
		{[]string{"--max-disk", "10m"}, "is not a size from 32m"},
		{[]string{"--max-disk", "64m", "-I", "4m"}, "too small for items of 4m: give at least 128m"},
		{[]string{"--when-full", "evict"}, "needs --max-disk"},
		{[]string{"--cache", "0"}, "is no size for a cache"},
		{[]string{"--cache", "1g", "--max-disk", "2g"}, "give either it or them"},
		{[]string{"--metrics-listen", ":9150"}, "is not HOST:PORT"},
		{[]string{"-Y", ""}, "is not a path"},
		{[]string{"-Y", "f", "-U", "1"}, "cannot authenticate"},
		{strings.Fields("--tls-cert c --tls-key k --tls-client-ca a --draft-port 1"), "cannot authenticate"},
		{[]string{"--tls-cert", "c"}, "go together"},
		{[]string{"--tls-client-ca", "a"}, "needs --tls-cert"},
		{[]string{"--idle-timeout", "long"}, "is not a duration"},
		{[]string{"--pprof"}, "needs --metrics-listen"},
		{[]string{"-c", "0"}, "is not a whole number from 1 to"},
		{[]string{"-a", "778"}, "is not an octal mode"},
		{[]string{"-H", ""}, "is not a path"},
		{[]string{"-l", ""}, "is not a list of HOST"},
		{[]string{"-l", ":11211"}, "is not a list of HOST"},
		{[]string{"-l", "11211"}, "is not a list of HOST"},
		{[]string{"--log-format", "xml"}, `--log-format: "xml" is neither text nor json`},
		{[]string{"--config", "/no/such/file"}, `config file "/no/such/file": no such file`},
		{in("c.yaml", "prot: 1"), `unknown key "prot"`},
		{in("c.yaml", "port: 1\n---\nprot: 1"), `unknown key "prot"`},
		{in("c.yaml", "config: other.yaml"), `unknown key "config"`},
		{in("c.toml", "[server]\nport = 1"), `unknown key "server"`},
		{in("c.yaml", "port: many"), `c.yaml": port: "many" is not a port`},
		{in("c.yaml", "port: 1\nPORT: 2"), "port is set twice"},
		{in("c.yaml", "port: [1, 2]"), "port takes one value"},
		{in("c.yaml", "data-dir:"), "data-dir needs a plain value"},
		{in("c.yaml", "port:1"), "line 1: expected settings"},
		{in("c.toml", "\nport = "), "line 2"},
		{in("c.toml", "unix-mask = 0o660"), "put it in quotes"},
		{in("c.yaml", "port: 1\ndata-dir: donn\xe9es"), "line 2 is not UTF-8"},
		{in("c.yaml", "\ufeffdata-dir: donn\xe9es"), "line 1 is not UTF-8"},
		{in("c.yaml", "data-dir: 'a #\xe9'"), "line 1 is not UTF-8"},
		{in("c.json", "{\"port\": 1\n\"threads\": 2}"), "line 2 is not valid JSON"},
		{in("c.conf", "{\n\"port\": 1"), "line 2 is not valid JSON"},
		{in("c.conf", "-p 1\n-C -F"), `line 2: -C needs a value, but the flag "-F" follows it`},
		{in("c.conf", "-H\n-F"), "line 1: -H needs a value"},
		{in("c.conf", "-p 1\nport 2"), `line 2: "port" is neither a flag nor`},
		{in("c.conf", "\n-p many"), `c.conf": line 2: -p: "many" is not a port`},
		{in("c.conf", "-H 'a"), "line 1: it ends inside quotes"},
		{in("c.conf", "--config other"), "cannot name another"},
		{in("c.conf", "-k"), "give the file a name that begins with memcached"},
		{[]string{"-C", "-F"}, `-C needs a value, but the flag "-F" follows it`},
		{[]string{"-NL", "--disable-flush-all"}, "-L needs a value"},
		{[]string{"--data-dir", "-Yusers"}, "write --data-dir=VALUE"},
		{[]string{"-X", "-m", "64"}, "-X would not stop clients"},
		{[]string{"-X", "-B", "auto"}, "-X would not stop clients"},
		{[]string{"-CF"}, `-C needs a value, but the flag "-F" follows it`},
		{[]string{"-NLAF"}, "-L needs a value"},
		{[]string{"-AF", "-A4096"}, "-A needs a value"},
		{[]string{"-CYusers"}, "-C needs a value"},
		{in("c.conf", "-LF"), "line 1: -L needs a value"},
		{[]string{"-B", "ascii"}, "is not a type of database"},
		{[]string{"-m", "512i"}, "is not a size"},
		{[]string{"-m", "1.5Xi"}, "is not a size"},
		{in("c.yaml", strings.Repeat("#", 1<<20+1)), "larger than the limit of 1m"},
	} {
		if _, err := load(test.args...); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%q gave %v, want an error with %q", test.args, err, test.want)
		}
	}
	t.Setenv("CAIRN_NO_SYNC", "perhaps")
	if _, err := load(); err == nil || err.Error() != `CAIRN_NO_SYNC: "perhaps" is neither true nor false` {
		t.Errorf("got %v", err)
	}
}

func TestMemcachedbsCommandLine(t *testing.T) {
	want := defaults()
	want.Listen, want.Port, want.DataDir = []Address{{Host: AllInterfaces}}, 21201, "/data1/memcachedb"
	want.Replaces, want.Server.Memcachedb, want.Server.MaxItemSize = Memcachedb, true, 128<<20
	expect(t, want, "--compat", "memcachedb")

	// With a socket there is no network, whatever else is given.
	want.Listen, want.Port, want.Socket, want.SocketMode = nil, PortOff, "/run/s", 0o770
	want.Daemon, want.CoreDumps, want.PIDFile, want.User, want.Verbosity, want.Threads = true, true, "/run/p", "nobody", 2, 4
	want.DataDir, want.DBFile, want.Store = "/h", "x.db", store.Options{Memory: 64 << 20, NoSync: true, LogDir: "/g"}
	want.ignored = strings.Fields("-b -A -B -L -C -T -e -D -E -X")
	expect(t, want, strings.Fields(`--compat=MemcacheDB -p21202 -U 21202 -l 127.0.0.1 -s/run/s -a770 -drunobody -P /run/p -vv -t4 -c 4096
		-H/h -f x.db -G /g -Nm64 -b 512 -A4096 -B hash -L 32 -C300 -T 30 -e60 -D 100 -EX`)...)
}

func TestGroupFlags(t *testing.T) {
	want := defaults()
	want.Group.Site, want.Group.Join, want.Group.Master, want.Group.sites = "localhost:1", "[::1]:2", true, 2
	want.Warnings = []string{"-N has no effect in a group: a write is acknowledged once a majority has it on disk"}
	c, err := load(strings.Fields("-R LocalHost:01 -O [0::1]:2 -MN -n2")...)
	if err != nil || !reflect.DeepEqual(c, want) {
		t.Errorf("got %+v and %v", c, err)
	}
	if c, err := load("--compat", "memcachedb", "-R", "[::1]:1"); err != nil || c.Server.MaxItemSize != 32<<20 {
		t.Errorf("memcachedb's item size in a group is %d (%v)", c.Server.MaxItemSize, err)
	}
	for flags, want := range map[string]string{
		"-M":                                 "need -R",
		"-O 127.0.0.1:1":                     "need -R",
		"-R 127.0.0.1":                       "HOST:PORT",
		"-R 127.0.0.1:0":                     "HOST:PORT",
		"-R a@b:1":                           "HOST:PORT",
		"-R 0.0.0.0:1":                       "can dial",
		"-R [::1]:1 -M -S":                   "cannot go together",
		"-R [::1]:1 -O [::1]:1":              "itself",
		"-R 192.0.2.1:1 -M":                  "--site-secret",
		"-R db.example:1 -M":                 "--site-secret",
		"-R [::1]:1 -Y users":                "--site-secret",
		"-R [::1]:1 -I 1g":                   "at most 32m",
		"-R [::1]:1 --site-cert c":           "go together",
		"-R [::1]:1 --site-listen 0.0.0.0:1": "--site-secret",
	} {
		if _, err := load(strings.Fields(flags)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", flags, err, want)
		}
	}
}

func TestUnknownVariableIsAWarning(t *testing.T) {
	t.Setenv("CAIRN_PROT", "1")
	c, err := load()
	if err != nil || !strings.Contains(strings.Join(c.Warnings, "\n"), "CAIRN_PROT") {
		t.Errorf("got %v and the warnings %q", err, c.Warnings)
	}
}

func TestServiceAndLinkVariablesAreNoSettings(t *testing.T) {
	before, _ := load()
	for entry := range strings.FieldsSeq(`PORT=tcp://192.0.2.1:11211 UDP_PORT=udp://192.0.2.2:11211 DRAFT_PORT=sctp://[2001:db8::1]:1
		SERVICE_HOST=192.0.2.1 SERVICE_PORT=11211 SERVICE_PORT_MEMCACHE=11211 METRICS_SERVICE_HOST=192.0.2.3 METRICS_PORT=tcp://192.0.2.3:9150
		PORT_11211_TCP=tcp://192.0.2.1:11211 PORT_11211_TCP_ADDR=192.0.2.1 PORT_11211_UDP_PORT=11211 PORT_11211_TCP_PROTO=tcp
		NAME=/web/cairn ENV_CAIRN_CONFIG=/etc/cairn/cairn.yaml`) {
		name, value, _ := strings.Cut(entry, "=")
		t.Setenv(envPrefix+name, value)
	}
	if c, err := load(); err != nil || !reflect.DeepEqual(c, before) {
		t.Errorf("got %+v and %v", c, err)
	}
	want := defaults()
	want.Port = 5
	expect(t, want, "--config", file(t, "c.yaml", "port: 5"))
	want.Port, want.Socket = PortOff, "s"
	expect(t, want, "-s", "s")
}

func TestSizesAsKubernetesWritesThem(t *testing.T) {
	for text, size := range map[string]int64{"512Mi": 512 << 20, "2Gi": 2 << 30, "1Ti": 1 << 40, "65536Ki": 64 << 20, "1.5Gi": 1536 << 20} {
		want := defaults()
		want.Store.Memory, want.Store.MaxDisk = size, size
		expect(t, want, "-m", text, "--max-disk", text)
	}
}

func TestCommentsMayBeInAnyEncoding(t *testing.T) {
	want := defaults()
	want.Port, want.DataDir = 5, "a #b"
	for name, content := range map[string]string{
		"c.yaml": "# caf\xe9\nport: 5 # l'\xe9t\xe9\ndata-dir: 'a #b' #\xff",
		"c.toml": "# caf\xe9\nport = 5 # l'\xe9t\xe9\ndata-dir = 'a #b' #\xff",
		"c.conf": "# caf\xe9\n-p 5 # l'\xe9t\xe9\n-H 'a #b' #\xff",
	} {
		expect(t, want, "--config", file(t, name, content))
	}
}

func TestFlagFile(t *testing.T) {
	want := defaults()
	want.Port, want.DataDir, want.Verbosity, want.Server.DisableFlush = 5, "a b#", 3, true
	want.Listen, want.Store.Memory = []Address{{Host: "a"}, {Host: "b"}}, 64<<20
	path := file(t, "flags", "\ufefflogfile /var/log/x.log\r\n-d\r\n\t-p5#port\r\n-H a\\ b\\#\r\n-vv\r\n-v -F\r\n-l a\r\n--listen=\"b\"\r\n--memory-limit\t64\r\n")
	expect(t, want, "--config", path)
	t.Setenv("CAIRN_PORT", "6")
	want.Port, want.DataDir = 6, "h"
	expect(t, want, "--config", path, "-H", "h")
}

func TestEverySettingIsDocumented(t *testing.T) {
	page, err := os.ReadFile("../../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, s := range settings() {
		if s.help != "" && !strings.Contains(string(page), "`--"+s.name) {
			t.Errorf("docs/configuration.md lacks --%s", s.name)
		}
	}
}
