package load

import (
	"bufio"
	"io"
	"net"
	"strconv"
	"strings"
	"time"
)

// Command sends one text command and returns its reply's lines, up to one that
// is not a statistic.
func Command(address, command string) (lines []string, err error) {
	conn, err := net.DialTimeout("tcp", address, patience)
	if err != nil {
		return nil, err
	}
	defer func() { _ = conn.Close() }() // the reply has been read
	if err := conn.SetDeadline(time.Now().Add(10 * patience)); err != nil {
		return nil, err
	}
	if _, err := io.WriteString(conn, command+"\r\n"); err != nil {
		return nil, err
	}
	in := bufio.NewScanner(conn)
	for in.Scan() {
		if lines = append(lines, in.Text()); !strings.HasPrefix(in.Text(), "STAT ") {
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

// CPU returns the time that a server has used.
func CPU(address string) time.Duration {
	stats := Stats(address)
	user, _ := strconv.ParseFloat(stats["rusage_user"], 64) // 0 if the server does not say
	system, _ := strconv.ParseFloat(stats["rusage_system"], 64)
	return time.Duration((user + system) * float64(time.Second))
}
