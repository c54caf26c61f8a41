package load

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"time"
)

// Command sends one text command and returns its reply's lines, up to one that
// is not a statistic.
func Command(address, command string) (lines []string, err error) {
	conn, err := net.DialTimeout("tcp", address, replyTimeout)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }() // the reply has been read
	if err := conn.SetDeadline(time.Now().Add(10 * replyTimeout)); err != nil {
		return nil, err
	}
	if _, err := io.WriteString(conn, command+"\r\n"); err != nil {
		return nil, err
	}
	in := bufio.NewScanner(conn)
	for in.Scan() {
		lines = append(lines, in.Text())
		if !strings.HasPrefix(in.Text(), "STAT ") {
			return lines, nil
		}
	}
	return nil, io.ErrUnexpectedEOF
}

// Stats returns a server's statistics, or none if it cannot be asked.
func Stats(address string) map[string]string {
	lines, _ := Command(address, "stats") // a run reports a server that is not there
	stats := map[string]string{}
	for _, line := range lines {
		name, value, _ := strings.Cut(strings.TrimPrefix(line, "STAT "), " ")
		stats[name] = value
	}
	return stats
}

// Sum adds up some of a server's statistics.
func Sum(address string, names ...string) (sum float64) {
	stats := Stats(address)
	for _, name := range names {
		n, _ := strconv.ParseFloat(stats[name], 64) // 0 if the server does not say
		sum += n
	}
	return sum
}

// CPU returns the time that a server has used.
func CPU(address string) time.Duration {
	return time.Duration(Sum(address, "rusage_user", "rusage_system") * float64(time.Second))
}

// Written returns the bytes that the server at a loopback address has written to
// disk, and false if the system does not say. The server must see the same process
// IDs as its caller, as one in a container does not.
//
// Linux charges a process when it makes a clean page dirty, whoever writes the page
// out later, so buffered writes count at once. A page that changes again while dirty
// counts once, and one that is deleted while dirty is taken off. The file system's
// journal is not counted.
//
// That is right for appends and for large writes such as extstore's. It is too high
// for small synced writes over cached data, as in a recycled log: the charge is for
// the whole folio, which can be 2 MiB, though only the changed blocks are written.
func Written(address string) (bytes int64, known bool) {
	server, err := net.ResolveTCPAddr("tcp", address)
	if err != nil || !server.IP.IsLoopback() {
		return 0, false
	}
	pid, err := strconv.Atoi(Stats(address)["pid"])
	if err != nil {
		return 0, false
	}
	counters, _ := os.ReadFile(fmt.Sprintf("/proc/%d/io", pid)) // only Linux has it
	return parseWritten(string(counters))
}

func parseWritten(counters string) (bytes int64, known bool) {
	_, rest, _ := strings.Cut(counters, "\nwrite_bytes:")
	var written, cancelled int64
	_, err := fmt.Sscanf(rest, "%d\ncancelled_write_bytes: %d", &written, &cancelled)
	return written - cancelled, err == nil
}
