//go:build cgo

package serve

/*
#include <stdlib.h>
#ifdef __GLIBC__
#include <malloc.h>
static void tune(int arenas) {
	mallopt(M_ARENA_MAX, arenas);
	mallopt(M_MMAP_THRESHOLD, 256 << 10);
	mallopt(M_TRIM_THRESHOLD, 1 << 20);
}
#else
static void tune(int arenas) {}
#endif
*/
import "C"

import "runtime"

// tuneMalloc keeps what Pebble frees from piling up outside the budget. Left
// alone, glibc has eight heaps a processor, none of which can use another's free
// space, and it learns to keep even large blocks in them. The shared heaps cost
// cold reads about a tenth of their speed.
func tuneMalloc() { C.tune(C.int(max(1, runtime.GOMAXPROCS(0)/2))) }
