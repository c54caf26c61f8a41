package config

import (
	"encoding/binary"
	"math"
	"net"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

// nearest takes the value of a flag that Cairn's parser has refused, and returns the nearest
// to what server would make of it, or else the same text. memcached and memcachedb read numbers
// with atoi, which stops at the first byte that is no digit and never fails, so
// their start scripts may hold almost anything.
func nearest(server, setting, text string) string {
	n, _ := strconv.ParseInt(regexp.MustCompile(`^[+-]?\d+`).FindString(text), 10, 32) // 0 if there is none, or the limit
	switch setting {
	case "port", "udp-port":
		if server == Memcachedb && n > 0 {
			n %= math.MaxUint16 + 1
		}
	case "memory-limit":
		n = min(max(n, store.MinMemory>>20), store.MaxMemory>>20)
	case "conn-limit":
		if n = min(n, maxConnections); n < 1 {
			n = protocol.DefaultMaxConns // memcachedb passes over such a limit
		}
	case "threads", "sites":
		n = min(max(n, 0), maxThreads)
	case "verbose":
		n = min(max(n, 1), maxVerbosity)
	case "idle-timeout":
		n = max(n, 0)
	case "max-item-size":
		return strconv.FormatInt(n, 10) + regexp.MustCompile(`[km]?$`).FindString(strings.ToLower(text))
	case "unix-mask":
		return nearestMode(text)
	case "listen":
		return expandIPv4(text)
	default:
		return text
	}
	return strconv.FormatInt(n, 10)
}

// nearestMode drops the bits above the permissions, which mean nothing on a socket.
func nearestMode(text string) string {
	digits := "000" + regexp.MustCompile(`^[0-7]+`).FindString(text)
	return "0" + digits[len(digits)-3:]
}

// expandIPv4 reads the short addresses that getaddrinfo takes, such as 0 and 127.1.
// A number that could be a port is left to be refused.
func expandIPv4(text string) string {
	if n, err := strconv.ParseUint(text, 10, 32); err == nil && n > math.MaxUint16 {
		return net.IP(binary.BigEndian.AppendUint32(nil, uint32(n))).String()
	}
	if !regexp.MustCompile(`^(0|\d+(\.\d+){1,2})$`).MatchString(text) {
		return text
	}
	parts := strings.Split(text, ".")
	return strings.Join(slices.Insert(parts, len(parts)-1, slices.Repeat([]string{"0"}, 4-len(parts))...), ".")
}
