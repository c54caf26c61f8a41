package serve

import "golang.org/x/sys/unix"

func allowCoreDumps() error { return unix.Prctl(unix.PR_SET_DUMPABLE, 1, 0, 0, 0) }
