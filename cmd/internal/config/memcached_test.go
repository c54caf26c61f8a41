package config

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
)

func memcachedDefaults(t *testing.T) Config {
	t.Setenv("HOME", "/home/u")
	t.Setenv("XDG_CACHE_HOME", "")
	c := defaults()
	c.Replaces, c.Listen, c.Server.MaxConns = Memcached, []Address{{Host: AllInterfaces}}, 1024
	c.Store, c.DataDir = store.Options{Memory: 64 << 20, MaxDisk: 256 << 20, Evict: true}, "/var/cache/memcached/root/11211"
	if cache, _ := os.UserCacheDir(); os.Geteuid() != 0 {
		c.DataDir = cache + "/memcached/11211"
	}
	return c
}

func TestMemcachedsCommandLine(t *testing.T) {
	beside := func(c *Config, name string) { c.DataDir = filepath.Join(filepath.Dir(c.DataDir), name) }
	existing := t.TempDir()
	for line, change := range map[string]func(*Config){
		"": func(*Config) {},
		"-A -k -f 1.1 -n 72 -L -D : -R 40 -C -b 99 -B auto -W -e /dev/shm/m -N 2 -o modern,hashpower=20, -o ssl_key=k stray":          func(*Config) {},
		"--enable-shutdown --lock-memory --slab-growth-factor=1.1 --slab-min-size 72 --disable-cas --napi-ids 1 --extended=no_modern": func(*Config) {},

		"-C -F":                    func(c *Config) { c.Server.DisableFlush = true },
		"-LAF":                     func(c *Config) { c.Server.DisableFlush = true },
		"--disable-f":              func(c *Config) { c.Server.DisableFlush = true },
		"-M":                       func(c *Config) { c.Store.Evict = false },
		"-m 1024":                  func(c *Config) { c.Store.Memory, c.Store.MaxDisk = 1<<30, 2<<30 },
		"-m 2":                     func(c *Config) { c.Store.Memory = 8 << 20 },
		"-I 32.5M":                 func(c *Config) { c.Server.MaxItemSize, c.Store.MaxDisk = 32<<20, 1<<30 },
		"--conn 5 -t4 -vv --verb":  func(c *Config) { c.Server.MaxConns, c.Threads, c.Verbosity = 5, 4, 3 },
		"-o idle_timeout=30":       func(c *Config) { c.Server.IdleTimeout = 30 * time.Second },
		"-p 5":                     func(c *Config) { c.Port = 5; beside(c, "5") },
		"-U 5":                     func(c *Config) { c.Port, c.UDPPort = 5, 5; beside(c, "5") },
		"-p 0 -U 5 -l a:6":         func(c *Config) { c.Port, c.UDPPort, c.Listen = 0, 5, []Address{{Host: "a"}}; beside(c, "5") },
		"-s /run/m.sock -p 5 -l a": func(c *Config) { c.Socket, c.Port, c.Listen = "/run/m.sock", 0, nil; beside(c, "run-m.sock") },
		"-l tag[x]:a:6;proto[negotiating]:tag_y_:[::1]:7 -l b": func(c *Config) {
			c.Listen = []Address{{"a", 6}, {"::1", 7}, {Host: "b"}}
			beside(c, "6")
		},
		"-o ext_path=/m/e:10G:default,ext_threads=2,ext_path=/n/e:1g": func(c *Config) { c.DataDir, c.Store.MaxDisk = "/m/e.cairn", 10<<30 },
		"-o ext_path=" + existing + ":64m":                            func(c *Config) { c.DataDir, c.Store.MaxDisk = existing, 64<<20 },

		"-H d -o modern":          func(c *Config) { c.DataDir, c.AssumedCap = "d", true },
		"--data-dir d --cache 1g": func(c *Config) { c.DataDir, c.Store.MaxDisk = "d", 1<<30 },
		"-S -Y users":             func(c *Config) { c.Access.Passwords = "users" },
		"-Z -o ssl_chain_cert=c":  func(c *Config) { c.Access = Access{Cert: "c", Key: "c"} },
		"-o ssl_chain_cert=c,ssl_key=k,ssl_ca_cert=a -Z": func(c *Config) { c.Access = Access{Cert: "c", Key: "k"} },
		"-Zo ssl_chain_cert=c,ssl_ca_cert=a,ssl_verify_mode=2,ssl_min_version=3,ssl_keyformat=1": func(c *Config) {
			c.Access = Access{Cert: "c", Key: "c", ClientCA: "a", OnlyTLS13: true}
		},
	} {
		want := memcachedDefaults(t)
		change(&want)
		expectAs(t, Memcached, want, strings.Fields(line)...)
	}

	// A container's manifest often has a flag and its value in one word.
	want := memcachedDefaults(t)
	want.Store.Memory, want.Server.IdleTimeout = 100<<20, time.Second
	expectAs(t, Memcached, want, "-m 100", "-o idle_timeout=1")

	t.Setenv(saslVariable, "pwdb")
	want = memcachedDefaults(t)
	want.Access.Passwords = "pwdb"
	expectAs(t, Memcached, want, "-S")
}

func TestTuningFlagsTakeOneLine(t *testing.T) {
	c, err := loadAs(Memcached, strings.Fields("-k -k -o modern,hashpower=20 --slab-min-size 72")...)
	if err != nil || !slices.Contains(c.Warnings, "memcached's tuning flags have no effect: -k -o modern -o hashpower --slab-min-size") {
		t.Errorf("got %v and the warnings %q", err, c.Warnings)
	}
}

func TestRestrictionsAreNeverIgnored(t *testing.T) {
	t.Setenv(saslVariable, "")
	const tls = "-Z -o ssl_chain_cert=c,"
	for line, want := range map[string]string{
		"-X":                          "-X: this cannot be honoured",
		"--disable-dumping":           "--disable-dumping: this cannot be honoured",
		"-B ascii":                    `-B: "ascii" cannot be honoured`,
		"--protocol=binary":           `"binary" cannot be honoured`,
		"-S":                          "add -Y FILE",
		"-Y users -U 5":               "cannot authenticate",
		"-Z":                          "-Z: it needs -o ssl_chain_cert",
		"-o ssl_verify_mode=2":        "add -Z",
		tls + "ssl_verify_mode=2":     "needs -o ssl_ca_cert",
		tls + "ssl_verify_mode=1":     `"1" cannot be honoured`,
		tls + "ssl_ciphers=HIGH":      "-o ssl_ciphers: this cannot be honoured",
		tls + "ssl_keyformat=2":       "only PEM",
		tls + "ssl_min_version=tls13": "is not 0, 1, 2 or 3",
		"-l a,mtls:b:1":               `-l: "mtls:" cannot be honoured`,
		"-l notls:b:1":                `"notls:" cannot be honoured`,
		"-l proto[ascii]:b:1":         `"proto[ascii]" cannot be honoured`,
		"-o modern,drop_privileges":   "-o drop_privileges: this cannot be honoured",
		"-o sock_cookie_id=1":         "cannot be honoured",
		"-o proxy_config=p.lua":       "not a proxy",
		"-o nonsense":                 "-o nonsense: memcached has no such option",
		"-o ext_path=/m/e":            "is not PATH:SIZE",
		"-o ext_path=/m/e:big":        `-o ext_path: "big" is not a size`,
		"-o ext_path=/dev/null:1g":    "is a device",
		"-o -F":                       `-o needs a value, but the flag "-F" follows it`,
		"-D -Y users":                 "-D needs a value",
		"-p 70000":                    "is not a port",
		"-p":                          "-p needs a value",
		"-k -T 30":                    `unknown flag "-T"`,
		"--disable":                   "could be any of",
	} {
		if _, err := loadAs(Memcached, strings.Fields(line)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", line, err, want)
		}
	}
}

func TestMemcachedsConfigFile(t *testing.T) {
	want := memcachedDefaults(t)
	want.Listen, want.Store.Evict, want.Server.DisableFlush = []Address{{Host: "127.0.0.1"}, {Host: "::1"}}, false, true
	want.Access = Access{Cert: "c", Key: "c", ClientCA: "a"}
	const content = "-d\nlogfile /l\n-m 64\n-l 127.0.0.1\n-l ::1\n-M\n-C\n-F\n-Z\n-o ssl_chain_cert=c\n-o ssl_ca_cert=a,ssl_verify_mode=2\n"
	expect(t, want, "--config", file(t, "memcached_one.conf", content))
	// An -o on the command line adds to the file's.
	expectAs(t, Memcached, want, "--config", file(t, "other", content), "-o", "modern")
	for _, name := range []string{"memcached.conf", "memcachedb.conf"} {
		for _, noFlags := range []string{"", "# -m 64\n\t# x\n", "logfile /l\n"} {
			expect(t, defaults(), "--config", file(t, name, noFlags))
		}
	}

	if _, err := load("--config", file(t, "memcached.conf", "-m 64\n-X\n")); err == nil || !strings.Contains(err.Error(), `memcached.conf": line 2: -X`) {
		t.Errorf("got %v", err)
	}
}

func TestMemcachedsFlagsAreRecognised(t *testing.T) {
	for line, want := range map[string]string{
		"-C -F": "-C", "-m 64 -k -o modern": "-k -o", "-R 20 -H d": "-R", "--lock-memory": "--lock-memory",
		"-p 70000": "", "-R 127.0.0.1:1 -M": "", "-M --nonsense": "", "-C 300": "",
	} {
		if got := strings.Join(MemcachedFlagsIn(strings.Fields(line)), " "); got != want {
			t.Errorf("%s gave %q, want %q", line, got, want)
		}
	}
}

func TestEmptySocketOrUserIsRefused(t *testing.T) {
	for _, program := range []string{Memcached, Memcachedb} {
		if _, err := loadAs(program, "-H", "d", "-s", ""); err == nil || !strings.Contains(err.Error(), "would restrict nothing") {
			t.Errorf(`%s -s "" gave %v`, program, err)
		}
		if _, err := loadAs(program, "-H", "d", "-u", ""); (err != nil) != (os.Geteuid() == 0) {
			t.Errorf(`%s -u "" gave %v`, program, err)
		}
	}
	expect(t, defaults(), "-s", "", "-u", "") // which undo a config file's
}

func TestOwnCommandLinesKeepTheirMeaningUnderTheNameMemcached(t *testing.T) {
	for _, line := range []string{
		"-H d", "-H d --max-disk 1g", "-H d --max-disk 1g --when-full evict", "-H d -N", "-N", "-NF", "-N -m 64", "-T 30", "-H d -C 300 -X -B hash",
		"-R 127.0.0.1:1 -M", "--compat memcachedb", "--config " + file(t, "c.yaml", "max-disk: 1g"),
	} {
		want, err := load(strings.Fields(line)...)
		if err != nil {
			t.Fatal(line, err)
		}
		want.Warnings = nil
		expectAs(t, Memcached, want, strings.Fields(line)...)
	}
}

func TestNameMemcachedHidesNoEarlierStore(t *testing.T) {
	dir := filepath.Dir(file(t, "FORMAT", "cairn format 1\n"))
	t.Chdir(t.TempDir())
	if err := os.Symlink(dir, "cairn-data"); err != nil {
		t.Fatal(err)
	}
	check := func(line, want string) {
		t.Helper()
		if _, err := loadAs(Memcached, strings.Fields(line)...); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s gave %v, want %q", line, err, want)
		}
	}
	check("-p 5", "add -H ./cairn-data")
	check("-p 5 -H ./cairn-data", "")
	check("-H cairn-data -C -F", "written by release 0.1.0")
	check("-o ext_path=other:1g", "")
	t.Setenv("CAIRN_DATA_DIR", dir)
	check("--max-disk 1g", "written by release 0.1.0")
	check("-o ext_path="+dir+":1g", "")
}
