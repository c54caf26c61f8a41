//go:build cgo

package serve

/*
#include <stdlib.h>
#ifdef __GLIBC__
#include <malloc.h>
static void tune(void) {
	mallopt(M_MMAP_THRESHOLD, 256 << 10);
	mallopt(M_TRIM_THRESHOLD, 1 << 20);
}
#else
static void tune(void) {}
#endif
*/
import "C"

// tuneMalloc has large blocks of Pebble's go back to the system when they are
// freed. Left alone, glibc learns to keep them, in a separate heap for each of
// many threads, and that is memory outside the budget.
func tuneMalloc() { C.tune() }
