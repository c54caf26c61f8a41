//go:build cgo

package serve

// This keeps what Pebble frees from piling up outside the memory budget. Left
// alone, glibc has eight heaps a processor, none of which can use another's free
// space, and it learns to keep even large blocks in them. It is a constructor
// because each of Go's first threads takes a heap before any Go code runs.

/*
#include <unistd.h>
#ifdef __GLIBC__
#include <malloc.h>
__attribute__((constructor)) static void tune_malloc(void) {
	mallopt(M_ARENA_MAX, 1 + sysconf(_SC_NPROCESSORS_ONLN) / 8);
	mallopt(M_MMAP_THRESHOLD, 256 << 10);
	mallopt(M_TRIM_THRESHOLD, 1 << 20);
}
#endif
*/
import "C"
