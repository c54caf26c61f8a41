package config

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// Group is a server's place in a replicated group. Site is empty on a single server.
type Group struct {
	Site, Listen, Join string
	Master, Replica    bool
	LogSize            int64

	ElectionTimeout, VerifyEvery time.Duration
	ConsistentReads              bool

	Secret, Cert, Key, CA string // files

	sites int // accepted for memcachedb's sake
}

func parseElectionTimeout(text string) (time.Duration, error) {
	d, err := ParseDuration(text)
	if err == nil && (d < store.MinElectionTimeout || d > store.MaxElectionTimeout) {
		err = fmt.Errorf("is not from %v to %v", store.MinElectionTimeout, store.MaxElectionTimeout)
	}
	return d, err
}

func parseVerifyEvery(text string) (time.Duration, error) {
	d, err := ParseDuration(text)
	if err == nil && d != 0 && d < time.Second {
		err = errors.New("is less than 1s, and not 0")
	}
	return d, err
}

// ParseSite reads the address of a site, into the one form by which its group knows it.
func ParseSite(text string) (string, error) {
	a, ok := parseAddress(text)
	if !ok || a.Port < 1 || strings.ContainsFunc(a.Host, func(r rune) bool { return r <= ' ' || r >= 0x7f || r == '@' || r == ',' }) {
		return "", errors.New("is not the HOST:PORT of a site, such as 10.0.0.1:31201")
	}
	ip, err := netip.ParseAddr(a.Host)
	if a.Host == AllInterfaces || ip.IsUnspecified() {
		return "", errors.New("is not an address that other sites can dial; to listen everywhere, use --site-listen")
	}
	a.Host = strings.ToLower(a.Host)
	if err == nil {
		a.Host = ip.Unmap().String()
	}
	return net.JoinHostPort(a.Host, strconv.Itoa(a.Port)), nil
}

func isLoopback(address string) bool {
	host, _, _ := net.SplitHostPort(address) // it has been parsed
	ip, _ := netip.ParseAddr(host)           // a name gives an address that is not loopback
	return host == "localhost" || ip.IsLoopback()
}

// SharedSettings gives the flags that should be the same on every site.
func (c *Config) SharedSettings() string {
	text := "-I " + formatSize(int64(c.Server.MaxItemSize)) + " --max-disk " + formatSize(c.Store.MaxDisk)
	if c.Store.Evict {
		text += " --when-full evict"
	}
	if c.Server.Memcachedb {
		text += " --compat memcachedb"
	}
	if d := c.Group.ElectionTimeout; d != store.DefaultElectionTimeout {
		text += " --election-timeout " + d.String()
	}
	if c.Archive.Dest != "" {
		text += " --archive"
	}
	return text
}

// maxGroupItemSize keeps one write from stalling a site for so long that it causes an election.
const maxGroupItemSize = 32 << 20

func (c *Config) checkGroup() error {
	g := &c.Group
	secured := g.Secret != "" || g.Cert != ""
	switch {
	case g.Site == "" && (g.Master || g.Replica || cmp.Or(g.Join, g.Listen, g.Secret, g.Cert, g.Key, g.CA) != ""):
		return errors.New("the replication flags need -R HOST:PORT, the address of this site")
	case g.Site == "":
	case g.Master && g.Replica:
		return errors.New("-M founds a group and -S joins one as a replica, so they cannot go together")
	case g.Join == g.Site && !g.Master:
		return errors.New("-O names this site itself: give another member's -R")
	case (g.Cert == "") != (g.Key == "") || (g.Cert == "") != (g.CA == ""):
		return errors.New("--site-cert, --site-key and --site-ca go together")
	case g.Secret != "" && g.Cert != "":
		return errors.New("give either --site-secret or --site-cert, not both")
	case !secured && (!isLoopback(g.Site) || !isLoopback(cmp.Or(g.Listen, g.Site))):
		return errors.New("-R is not on loopback, so sites must prove who they are: give --site-secret FILE, or --site-cert, --site-key and --site-ca")
	case !secured && c.Access.Authenticates():
		return errors.New("clients must prove who they are, so sites must too: give --site-secret FILE, or --site-cert, --site-key and --site-ca")
	case c.Server.MaxItemSize > maxGroupItemSize:
		return errors.New("in a group, -I is at most " + formatSize(maxGroupItemSize))
	case c.Store.NoSync:
		c.Store.NoSync = false
		c.Warnf("-N has no effect in a group: a write is acknowledged once a majority has it on disk")
	}
	return nil
}
