package config

import (
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-kv/cairn/protocol"
)

// memcached and memcachedb read numbers with atoi, which stops at the first byte
// that is no digit and never fails. So their start scripts may hold values that
// Cairn's parsers refuse. Each function here turns such a value into the nearest that Cairn takes.

func atoi(text string) int64 {
	n, _ := strconv.ParseInt(regexp.MustCompile(`^[+-]?\d+`).FindString(text), 10, 32) // 0 if there is none, or the limit
	return n
}

func lenientNumber(least, most int64) func(string) string {
	return func(text string) string { return strconv.FormatInt(min(max(atoi(text), least), most), 10) }
}

// lenientPort leaves a number that is no port to be refused.
func lenientPort(text string) string { return lenientNumber(math.MinInt32, math.MaxInt32)(text) }

// lenientConnections gives the default for a number below 1, which memcachedb passes over.
func lenientConnections(text string) string {
	if atoi(text) < 1 {
		return strconv.Itoa(protocol.DefaultMaxConns)
	}
	return lenientNumber(1, maxConnections)(text)
}

func lenientItemSize(text string) string {
	return strconv.FormatInt(atoi(text), 10) + regexp.MustCompile(`[km]?$`).FindString(strings.ToLower(text))
}

// lenientMode drops the bits above the permissions, which mean nothing on a socket.
func lenientMode(text string) string {
	mode, _ := strconv.ParseUint(regexp.MustCompile(`^[0-7]+`).FindString(text), 8, 64) // 0 if there is none
	if mode > math.MaxUint16 {
		return text
	}
	return "0" + strconv.FormatUint(mode&0o777, 8)
}

// lenientHost reads the short IPv4 addresses that getaddrinfo takes, such as 0 and 127.1.
func lenientHost(text string) string {
	if !regexp.MustCompile(`^(0|\d+(\.\d+){1,2})$`).MatchString(text) {
		return text
	}
	parts := strings.Split(text, ".")
	return strings.Join(slices.Insert(parts, len(parts)-1, slices.Repeat([]string{"0"}, 4-len(parts))...), ".")
}
