package config

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

// The errors here complete a sentence that begins with the value.

type integer interface{ int | int64 | uint64 }

func numberParser[T integer](least, most int64) func(string) (T, error) {
	return func(text string) (T, error) {
		n, err := strconv.ParseInt(text, 10, 64)
		if err != nil || n < least || n > most {
			return 0, fmt.Errorf("is not a whole number from %d to %d", least, most)
		}
		return T(n), nil
	}
}

func parsePort(text string) (int, error) {
	port, err := numberParser[int](PortAny, math.MaxUint16)(text)
	if err != nil {
		return 0, errors.New("is not a port: give 1 to 65535, 0 for off or -1 for any free port")
	}
	return port, nil
}

func parsePortOrOff(text string) (int, error) {
	if strings.EqualFold(text, "off") {
		return PortOff, nil
	}
	return parsePort(text)
}

const sizeUnits = "kmgt"

// sizeParser reads sizes such as 512k, 1MB, 2 GiB and 512Mi. All units are powers
// of 1024, as in memcached, and a bare number is multiplied by bare. Only with
// Kubernetes' units, as in 1.5Gi, may the number have a fraction.
func sizeParser[T integer](bare, least, most int64) func(string) (T, error) {
	return func(text string) (T, error) {
		digits := strings.TrimRight(strings.ToLower(text), sizeUnits+"ib ")
		unit := int64(0)
		suffix := strings.TrimSpace(strings.ToLower(text)[len(digits):])
		switch {
		case suffix == "":
			unit = bare
		case suffix == "b":
			unit = 1
		case strings.Contains(sizeUnits, suffix[:1]) && slices.Contains([]string{"", "b", "i", "ib"}, suffix[1:]):
			unit = 1 << (10 * (1 + strings.IndexByte(sizeUnits, suffix[0])))
		}
		n, err := strconv.ParseInt(digits, 10, 64)
		if unit != 0 && regexp.MustCompile(`^\d{1,6}\.\d+[KMGT]i$`).MatchString(text) {
			var units float64
			units, err = strconv.ParseFloat(digits, 64)
			n, unit = int64(units*float64(unit)), 1
		}
		if err != nil || unit == 0 || n < 0 || n > most/unit || n*unit < least {
			return 0, fmt.Errorf("is not a size from %s to %s (a whole number, with k, m, g or t)", formatSize(least), formatSize(most))
		}
		return T(n * unit), nil
	}
}

func formatSize(n int64) string {
	unit := ""
	for i := 0; n >= 1024 && n%1024 == 0 && i < len(sizeUnits); i++ {
		n /= 1024
		unit = sizeUnits[i : i+1]
	}
	return strconv.FormatInt(n, 10) + unit
}

func parseSwitch(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, errors.New("is neither true nor false")
}

func parseVerbosity(text string) (int, error) {
	on, err := parseSwitch(text)
	switch {
	case err != nil:
		return numberParser[int](0, maxVerbosity)(text)
	case on:
		return 1, nil
	}
	return 0, nil
}

// choiceParser reports whether the text is the second of two words.
func choiceParser(first, second string) func(string) (bool, error) {
	return func(text string) (bool, error) {
		if !strings.EqualFold(text, first) && !strings.EqualFold(text, second) {
			return false, fmt.Errorf("is neither %s nor %s", first, second)
		}
		return strings.EqualFold(text, second), nil
	}
}

func parseMode(text string) (fs.FileMode, error) {
	mode, err := strconv.ParseUint(strings.TrimPrefix(text, "0o"), 8, 32)
	if err != nil || mode > uint64(fs.ModePerm) {
		return 0, errors.New("is not an octal mode from 0 to 0777")
	}
	return fs.FileMode(mode), nil
}

func parseOptional(text string) (string, error) { return text, nil }

func parsePath(text string) (string, error) {
	if text == "" {
		return "", errors.New("is not a path")
	}
	return text, nil
}

func parseWildcard(text string) (string, error) { return text, protocol.CheckWildcard(text) }

// parseNames refuses an empty name, which is most likely an unset variable.
func parseNames(text string) (string, error) {
	names := strings.Split(text, ",")
	for i, name := range names {
		names[i] = strings.TrimSpace(name)
	}
	if slices.Contains(names, "") {
		return "", errors.New("is empty, or has a stray comma")
	}
	return strings.Join(names, ","), nil
}

func parseAddresses(text string) (addresses []Address, err error) {
	for entry := range strings.SplitSeq(text, ",") {
		a, ok := parseAddress(strings.TrimSpace(entry))
		if !ok {
			return nil, errors.New("is not a list of HOST or HOST:PORT, such as 127.0.0.1,[::1]:11311")
		}
		addresses = append(addresses, a)
	}
	return addresses, nil
}

func parseAddress(text string) (Address, bool) {
	if host, portText, err := net.SplitHostPort(text); err == nil {
		port, err := parsePort(portText)
		if port == PortOff {
			port = PortAny // what ":0" means everywhere else
		}
		return Address{host, port}, err == nil && validHost(host)
	}
	host := strings.TrimSuffix(strings.TrimPrefix(text, "["), "]")
	return Address{Host: host}, validHost(host)
}

// validHost refuses an empty host, which would mean every interface, and a bare
// number, which is a port in the wrong place.
func validHost(host string) bool {
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	return strings.Trim(host, "0123456789.") != "" && !strings.ContainsAny(host, " :/[]")
}

func parseDiskCap(text string) (int64, error) {
	if text == "0" {
		return 0, nil
	}
	return sizeParser[int64](1, store.MinDisk, 1<<50)(text)
}

func parseCacheSize(text string) (int64, error) {
	if text == "0" {
		return 0, errors.New("is no size for a cache: give one such as 10g")
	}
	return parseDiskCap(text)
}

// parseHostPort needs a host, so that nothing listens everywhere by accident.
func parseHostPort(text string) (string, error) {
	a, ok := parseAddress(text)
	switch {
	case text == "":
		return "", nil
	case !ok || a.Port == PortOff:
		return "", errors.New("is not HOST:PORT, such as 127.0.0.1:9150")
	}
	return net.JoinHostPort(a.Host, strconv.Itoa(max(a.Port, 0))), nil
}

// ParseDuration reads a time such as 15m or 7d, or a bare number of seconds.
func ParseDuration(text string) (time.Duration, error) {
	if _, err := strconv.ParseUint(text, 10, 64); err == nil {
		text += "s"
	}
	text = strings.ToLower(strings.ReplaceAll(text, " ", ""))
	if days, rest, found := strings.Cut(text, "d"); found {
		if n, err := strconv.ParseUint(days, 10, 32); err == nil {
			text = fmt.Sprint(24*n, "h", rest)
		}
	}
	d, err := time.ParseDuration(text)
	if err != nil || d < 0 {
		return 0, errors.New("is not a duration such as 90, 15m or 48h")
	}
	return d, nil
}

func durationParser(least time.Duration) func(string) (time.Duration, error) {
	return func(text string) (time.Duration, error) {
		d, err := ParseDuration(text)
		if err == nil && d < least {
			err = fmt.Errorf("is less than %v", least)
		}
		return d, err
	}
}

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
		n = min(n, maxConnections)
		if n < 1 {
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
	zeros := slices.Repeat([]string{"0"}, 4-len(parts))
	return strings.Join(slices.Insert(parts, len(parts)-1, zeros...), ".")
}
