package load

import (
	"fmt"
	"net"
	"os"
	"strconv"
	"strings"
)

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
